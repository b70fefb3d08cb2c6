// Sends every file to another process, through the arena and by `child.send`, and compares the two. Reading and
// hashing happen between the timed stretches.

import { inspect } from 'node:util'

import type { SharedArena } from 'bytekeel'

import type { Folder } from '../folder'
import { partBytesFor } from '../protocol'
import { count, countFiles, fail, say, showProgress } from '../terminal'
import { batchesOf, type Part } from './batches'
import { Producer } from './producer'
import { digestOf, type Route, ROUTES } from './protocol'

const totals = { files: 0, bytes: 0, seconds: { bytekeel: 0, 'child.send': 0 } }

export async function compare(arena: SharedArena, folder: Folder): Promise<void> {
  const producer = await Producer.start(arena)
  for (const batch of batchesOf(folder, partBytesFor(arena))) {
    if (totals.seconds.bytekeel === 0) for (const route of ROUTES) await warmUp(producer, route, batch)
    await transfer(producer, batch)
    showProgress(`Timing the transfer: ${count(totals.files)} of ${count(folder.files.length)} files`)
  }
  await producer.stop()
  if (totals.files > 0) printSummary()
}

/** Lets both routes compile their code and touch their memory before the clock runs. */
async function warmUp(producer: Producer, route: Route, batch: Part[]): Promise<void> {
  for (let round = 0; round < 3; round++) await producer.deliver(route, batch.map(bytesOf))
}

async function transfer(producer: Producer, batch: Part[]): Promise<void> {
  const parts = batch.map(bytesOf)
  const sent = parts.map(digestOf)
  for (const route of ROUTES) {
    const { seconds, digests } = await producer.deliver(route, parts)
    const wrong = batch.find((_: Part, index: number): boolean => digests[index] !== sent[index])
    if (wrong !== undefined) fail(`${inspect(wrong.path.toString())} arrived changed by ${route}`, 1)
    totals.seconds[route] += seconds
  }
  for (const { bytes, isLast } of batch) {
    totals.bytes += bytes.length
    if (isLast) totals.files++
  }
}

function printSummary(): void {
  const { files, bytes, seconds } = totals
  say(
    `\nSent ${countFiles(files)}, ${count(bytes)} bytes, to another process by two routes. All SHA-256 hashes match.\n`,
  )
  for (const route of ROUTES) {
    const cells = [
      `${(seconds[route] * 1e3).toFixed(1)} ms`,
      `${(bytes / seconds[route] / 1e9).toFixed(2)} GB/s`,
      `${count(files / seconds[route])} files/s`,
    ]
    say(route.padEnd(10) + cells.map((cell: string): string => cell.padStart(18)).join(''))
  }
  say(`\nbytekeel ran at ${(seconds['child.send'] / seconds.bytekeel).toFixed(1)}× the speed of child.send.`)
}

function bytesOf(part: Part): Buffer {
  return part.bytes
}
