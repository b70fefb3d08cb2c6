// `verify`: reads all of a store through the checks that every read has. It works beside a writer.

import { closeSync, fstatSync, openSync, readSync } from 'node:fs'
import { resolve } from 'node:path'

import { BlobStore } from '../blobs/blob-store'
import { BStack } from '../stack/bstack'
import { PathTree } from '../tree/path-tree'
import { intactEntries, unnoticedLosses } from './intact-entries'
import { intactRecords } from './intact-records'
import { countOf, type Output, sizeOf } from './output'
import { damageIn, Reading } from './reading'
import { type Kind, kindOf } from './recognise'

const READ_ONLY = { readOnly: true }
const PIECE_BYTES = 2 ** 20
const STACK_HEADER_BYTES = 16
const STACK_LENGTH_AT = 8

const CHECKS: Record<Kind, [noun: string, check: (path: string, reading: Reading) => void]> = {
  log: ['record', (path: string, reading: Reading): void => drain(intactRecords(path, reading))],
  stack: ['piece', checkStack],
  'blob store': ['blob', checkBlobs],
  tree: ['key', checkTree],
}

export async function verify(output: Output, path: string): Promise<boolean> {
  const kind = kindOf(path)
  const [[noun, check], reading] = [CHECKS[kind], new Reading(output, `Verifying the ${kind}`)]
  try {
    check(path, reading)
  } catch (error) {
    reading.losses.push({
      message: `the files needed to open it, though the others may still hold the data; ${damageIn(error)}`,
    })
  }
  const { count, bytes, losses, notes } = reading
  const intact = losses.length === 0
  const read =
    kind === 'stack' ? `${sizeOf(bytes)}, which its format has no checksum for` : reading.describe(noun)
  const maySalvage = !intact && count > 0 && (kind === 'log' || kind === 'tree')
  // Set the exit code before printing, since the process exits at once if the reader closes the pipe.
  process.exitCode = intact ? 0 : 1
  await output.report(
    {
      kind,
      path: resolve(path),
      intact,
      ...(kind !== 'stack' && { [`${noun}s`]: count }),
      bytes,
      losses,
      notes,
    },
    [
      intact ? `The ${kind} is intact: ${read}.` : `The ${kind} is damaged. Still readable: ${read}.`,
      ...reading.lossLines(),
      ...notes,
      ...(maySalvage ? ["'bytekeel salvage PATH OUT' copies the rest."] : []),
    ],
  )
  return intact
}

function checkStack(path: string, reading: Reading): void {
  using stack = BStack.openSync(path, READ_ONLY)
  const [file, room] = [openSync(path, 'r'), Buffer.alloc(PIECE_BYTES)]
  const committed = (): number =>
    readSync(file, room, 0, STACK_HEADER_BYTES, 0) < STACK_HEADER_BYTES
      ? 0
      : Number(room.readBigUInt64LE(STACK_LENGTH_AT))
  // Read the header before and after the file's size, since a writer may push or pop meanwhile.
  const [before, held, after] = [
    committed(),
    Math.max(0, fstatSync(file).size - STACK_HEADER_BYTES),
    committed(),
  ]
  if (before === after && held < after) {
    reading.losses.push({
      message: `the bytes from ${held} up to ${after}; the file is shorter than its header says`,
      from: held,
      to: after,
    })
  }
  if (fstatSync(file).size < STACK_HEADER_BYTES)
    reading.notes.push('It has no complete header, and so opens as a new stack.')
  if (before === after && held > after) {
    reading.notes.push(
      `${countOf(held - after, 'byte')} past its committed length: an unfinished push, or a damaged header. The next writer truncates them.`,
    )
  }
  for (let count = 1; count > 0 && reading.bytes < stack.length;) {
    count = readSync(
      file,
      room,
      0,
      Math.min(PIECE_BYTES, stack.length - reading.bytes),
      STACK_HEADER_BYTES + reading.bytes,
    )
    reading.add(count, reading.bytes + count, stack.length)
  }
  closeSync(file)
}

function checkBlobs(path: string, reading: Reading): void {
  using store = BlobStore.openSync(path, READ_ONLY)
  const [ids, room] = [store.ids(), Buffer.alloc(BlobStore.maxBlobSize)]
  for (const [index, id] of ids.entries()) {
    try {
      const size = store.readIntoSync(id, room)
      if (size !== undefined) reading.add(size, index + 1, ids.length)
    } catch (error) {
      reading.losses.push({ message: `the blob ${id}; ${damageIn(error)}`, id })
    }
  }
}

/**
 * Tries an ordinary reader first, since that keeps up with a writer. Only if it meets damage is the tree opened as
 * damaged, to find every loss.
 */
function checkTree(path: string, reading: Reading): void {
  try {
    using tree = PathTree.openSync(path, { ...READ_ONLY, keyEncoding: 'buffer', cacheBytes: 32 * 2 ** 20 })
    const total = tree.size
    for (const [key, value] of tree.entries())
      reading.add(key.length + value.length, reading.count + 1, total)
    reading.losses.push(...unnoticedLosses(path))
  } catch (error) {
    const fault = damageIn(error)
    reading.count = reading.bytes = 0
    drain(intactEntries(path, reading))
    if (reading.losses.length === 0) reading.losses.push({ message: `no key, but ${fault}` })
  }
}

function drain(items: Iterable<unknown>): void {
  for (const item of items) void item
}
