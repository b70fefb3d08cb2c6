// Many records in one native call. They are packed first, since a copy costs less than handing each one over.

import { Buffer } from 'node:buffer'

import { allocate, toBytes } from '../runtime/bytes'
import { BytekeelError, invalidType } from '../runtime/errors'
import { native } from '../runtime/native'
import { hot } from './hot-calls'
import type { LogOpener } from './opener'

/** Larger batches get memory of their own, for the length of the call. */
const SCRATCH_BYTES = 2 ** 18
const SCRATCH_NUMBERS = 2 ** 12
const LEAST_FRAME_BYTES = 16
const { MAX_RECORD_SIZE } = native
const { set: setBytes } = Uint8Array.prototype

let scratch: [bytes: Buffer, numbers: Float64Array, numberBytes: Uint8Array] | undefined

export function putMany(opener: LogOpener, records: unknown): number[] {
  const checked = checkRecords(records, opener.subject)
  // From here on no user's code runs, so nothing else can use the scratch memory.
  const count = checked.length
  const bytes = mostBytesOf(checked, opener.subject)
  const fitsScratch = bytes <= SCRATCH_BYTES && count <= SCRATCH_NUMBERS
  const [packed, numbers, numberBytes] = fitsScratch
    ? (scratch ??= newRoom(SCRATCH_BYTES, SCRATCH_NUMBERS, opener.subject))
    : newRoom(bytes, count, opener.subject)
  for (let index = 0, at = 0; index < count; index++) {
    const record = checked[index]
    if (typeof record === 'string') at += numbers[index] = packed.write(record, at)
    else {
      setBytes.call(packed, record, at)
      at += numbers[index] = record.length
    }
  }
  hot.putMany(opener.id, packed, numberBytes, count)
  const addresses: number[] = Array(count)
  for (let index = 0; index < count; index++) addresses[index] = numbers[index]
  return addresses
}

function checkRecords(records: unknown, subject: string): (string | Uint8Array)[] {
  if (!Array.isArray(records)) throw invalidType('records', 'an array', records)
  const count = records.length
  if (count * LEAST_FRAME_BYTES > MAX_RECORD_SIZE) throw tooLarge(subject)
  const checked: (string | Uint8Array)[] = Array(count)
  for (let index = 0; index < count; index++) {
    const record: unknown = records[index]
    checked[index] = typeof record === 'string' ? record : toBytes(record, 'a record')
  }
  return checked
}

/** It measures strings only if a guess would not fit the scratch memory. */
function mostBytesOf(records: (string | Uint8Array)[], subject: string): number {
  let bytes = 0
  for (const record of records) bytes += typeof record === 'string' ? 3 * record.length : record.length
  if (bytes <= SCRATCH_BYTES) return bytes
  bytes = 0
  for (const record of records) bytes += Buffer.byteLength(record)
  if (bytes > MAX_RECORD_SIZE) throw tooLarge(subject)
  return bytes
}

function newRoom(bytes: number, count: number, subject: string): [Buffer, Float64Array, Uint8Array] {
  const numberBytes = allocate(count * Float64Array.BYTES_PER_ELEMENT, subject)
  return [allocate(bytes, subject), new Float64Array(numberBytes.buffer, 0, count), numberBytes]
}

function tooLarge(subject: string): BytekeelError {
  const message = `${subject}: these records are too large for one call: the limit is ${MAX_RECORD_SIZE} bytes, with their frames`
  return new BytekeelError('ERR_DATA_TOO_LARGE', message)
}
