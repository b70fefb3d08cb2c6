// 512 full blobs, eight in flight, beside what the device allows and a file for each.

import assert from 'node:assert/strict'
import { readFileSync } from 'node:fs'
import { writeFile } from 'node:fs/promises'
import { join } from 'node:path'

import { BlobStore, type IoOptions } from 'bytekeel'

import { contest, type Contestant, onBothPaths, recordOf, sideBySide } from '../contest'
import type { Context } from '../context'
import { figure, printRates, printTable } from '../report'
import { figuresOf } from '../rust'

const BLOB = recordOf(BlobStore.maxBlobSize)
const COUNT = 512
const IN_FLIGHT = 8
const GB_EACH = BLOB.length / 1e9

/** Reads one blob, and lets `check` look at it. */
type Reader = (id: string, check: (bytes: Buffer) => void) => Promise<void>

const READERS: Record<string, (store: BlobStore) => Reader> = {
  readInto: (store: BlobStore): Reader => {
    const idle = Array.from({ length: IN_FLIGHT }, (): Buffer => Buffer.alloc(BLOB.length))
    return async (id: string, check: (bytes: Buffer) => void): Promise<void> => {
      const target = idle.pop() as Buffer
      // So that the last blob cannot pass for this one.
      target[0] = target[BLOB.length - 1] = 0
      check(target.subarray(0, (await store.readInto(id, target)) ?? 0))
      idle.push(target)
    }
  },
  read:
    (store: BlobStore): Reader =>
    async (id: string, check: (bytes: Buffer) => void): Promise<void> =>
      check((await store.read(id)) ?? Buffer.of()),
}

export async function blobs(context: Context): Promise<void> {
  // Each contestant reads back what it wrote, and notes that rate here; the first is of the warm-up.
  const reads: Record<string, number[]> = {}
  const note = (name: string, rate: number): number => (reads[name] ??= []).push(rate)
  const writes = await contest(context, {
    ...onBothPaths((options: IoOptions): Contestant => async (folder: string): Promise<number> => {
      using store = BlobStore.openSync(folder, options)
      const rate = await writeAll(store)
      for (const [call, reader] of Object.entries(READERS))
        note(options.io ? `${call}, threads` : call, await readAll(reader(store)))
      return rate
    }),
    'plain direct I/O': (folder: string): number => {
      const [write, read] = figuresOf('bytekeel-io', 'direct_limit', [
        folder,
        COUNT * BLOB.length,
        BLOB.length,
        IN_FLIGHT,
      ])
      note('plain direct I/O', read)
      return write
    },
    'a synced file for each': writeFiles,
  })
  for (const rates of Object.values(reads)) rates.shift()
  printRates('Blobs of 512 KiB, written and flushed', 'GB/s', { rate: writes })
  printRates('Blobs of 512 KiB, read', 'GB/s', { rate: reads })
  const { scorecard } = context
  scorecard.compare('write blobs / plain direct writes', writes.bytekeel, writes['plain direct I/O'], {
    atLeast: 0.7,
  })
  scorecard.compare(
    'write blobs / a synced file for each',
    writes.bytekeel,
    writes['a synced file for each'],
    { atLeast: 2 },
  )
  for (const call of Object.keys(READERS))
    scorecard.compare(`${call} of blobs / plain direct reads`, reads[call], reads['plain direct I/O'], {
      atLeast: 0.7,
    })
  await overwrite(context)
}

function idOf(index: number): string {
  return index.toString(16).padStart(32, '0')
}

async function writeAll(store: BlobStore): Promise<number> {
  const write = (index: number): Promise<unknown> => {
    const written = store.write(idOf(index), BLOB)
    return index < COUNT - 1 ? written : Promise.all([written, store.flush()])
  }
  return GB_EACH * (await sideBySide(IN_FLIGHT, COUNT, write))
}

/** An untimed pass compares every byte, and the timed one both ends; the store checks every checksum in both. */
async function readAll(read: Reader): Promise<number> {
  const pass = (isRight: (bytes: Buffer) => boolean): Promise<number> =>
    sideBySide(IN_FLIGHT, COUNT, (index: number): Promise<void> =>
      read(idOf(index), (bytes: Buffer): void => assert(isRight(bytes))),
    )
  await pass((bytes: Buffer): boolean => bytes.equals(BLOB))
  return (
    GB_EACH *
    (await pass((bytes: Buffer): boolean => bytes[0] === BLOB[0] && bytes[BLOB.length - 1] === BLOB.at(-1)))
  )
}

async function writeFiles(folder: string): Promise<number> {
  const write = (index: number): Promise<void> => writeFile(join(folder, idOf(index)), BLOB, { flush: true })
  const rate = await sideBySide(IN_FLIGHT, COUNT, write)
  for (let index = 0; index < COUNT; index++) assert(readFileSync(join(folder, idOf(index))).equals(BLOB))
  return GB_EACH * rate
}

async function overwrite({ folder, scorecard }: Context): Promise<void> {
  using store = BlobStore.openSync(join(folder, 'overwritten'))
  let mostBytes = 0
  for (let round = 0; round < 100; round++) {
    await sideBySide(IN_FLIGHT, 100, (index: number): Promise<void> => store.write(idOf(index), BLOB))
    mostBytes = Math.max(mostBytes, store.stats().fileBytes)
    await store.flush()
  }
  const liveBytes = 100 * BLOB.length
  printTable('100 blobs, overwritten and flushed 100 times', [
    ['live MiB', 'longest data file, MiB'],
    [liveBytes, mostBytes].map((bytes: number): string => figure(bytes / 2 ** 20)),
  ])
  scorecard.compare('overwritten blobs: data file / live data', [mostBytes], [liveBytes], { atMost: 2.1 })
}
