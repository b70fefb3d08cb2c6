// Reads a log's intact records, skipping any damage.

import type { Buffer } from 'node:buffer'
import { resolve } from 'node:path'

import { BytekeelError } from '../runtime/errors'
import { Cursor } from '../log/cursor'
import { LogOpener } from '../log/opener'
import { native } from '../runtime/native'
import { damageIn, type Reading } from './reading'

/** Opens the log at once, and reads as it is iterated. */
export function intactRecords(path: string, reading: Reading): Iterable<Buffer> {
  return readAround(
    new LogOpener(native.openLog(resolve(path), { readOnly: true, keepsStart: true }, true), path, true),
    reading,
  )
}

function* readAround(log: LogOpener, reading: Reading): Generator<Buffer> {
  const { start, end } = native.refreshLog(log.id)
  for (let unread = start; unread < end;) {
    try {
      for (const { data, next } of new Cursor(log, unread, end)) {
        reading.add(data.length, next - start, end - start)
        unread = next
        yield data
      }
      break
    } catch (error) {
      unread = isTrimmed(error) ? native.refreshLog(log.id).start : passDamage(log, unread, error, reading)
    }
  }
  log.closeSync()
}

function passDamage(log: LogOpener, unread: number, error: unknown, reading: Reading): number {
  const [fault, [from, to]] = [damageIn(error), native.nextLogDamage(log.id, unread)]
  // The second read found no damage, so the device gave other bytes this time.
  if (from === undefined) throw error
  reading.losses.push({ message: `the records from address ${from} up to ${to}; ${fault}`, from, to })
  return to
}

/** Whether a live writer has trimmed the records that were being read. */
function isTrimmed(error: unknown): boolean {
  return error instanceof BytekeelError && error.code === 'ERR_NOT_FOUND'
}
