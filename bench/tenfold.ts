// Each kind of work at its benchmark's size and at ten times that, each time in a process of its own.

import assert from 'node:assert/strict'
import { execFileSync } from 'node:child_process'
import { readFileSync } from 'node:fs'

import { AppendLog, BlobStore, BStack, PathTree, SharedArena } from 'bytekeel'

import { type Contestant, contest, oneByOne, perSecond, recordOf, sideBySide } from './contest'
import type { Context } from './context'
import { printTable, withSpread } from './report'

/** Each returns its items a second, having checked its results. */
const WORKS: Record<string, [items: number, work: (folder: string, count: number) => Promise<number>]> = {
  'channel, 4 KiB': [500_000, passMessages],
  'log, put and replay 4 KiB': [65_536, streamRecords],
  'log, 64 callers': [20_000, appendRecords],
  'stack, 64 callers': [20_000, pushBytes],
  'blobs of 512 KiB, write and read': [512, writeBlobs],
  'tree, load and scan': [100_000, loadKeys],
}

export async function tenfold(context: Context): Promise<void> {
  const rows = [['work', 'items', 'thousands a second', 'at ten times', 'peak MiB', 'at ten times']]
  for (const [name, [items]] of Object.entries(WORKS)) {
    const peaks: Record<number, number[]> = { 1: [], 10: [] }
    const at =
      (times: number): Contestant =>
      (folder: string): number => {
        const output = execFileSync(process.execPath, [__filename, name, folder, `${times * items}`], {
          encoding: 'utf8',
        })
        const [rate, peak] = JSON.parse(output) as number[]
        peaks[times].push(peak / 2 ** 10)
        return rate / 1e3
      }
    const { once, tenTimes } = await contest(
      { ...context, rounds: Math.min(context.rounds, 3) },
      { once: at(1), tenTimes: at(10) },
    )
    rows.push([name, items.toLocaleString('en-US'), ...[once, tenTimes, peaks[1], peaks[10]].map(withSpread)])
    context.scorecard.compare(`${name}: time for each, at ten times`, once, tenTimes, { atMost: 2 })
  }
  printTable('Ten times the size', rows)
}

async function passMessages(_: string, count: number): Promise<number> {
  using arena = SharedArena.create(`ten${process.pid}`)
  const [channel, data] = [arena.channel('c'), recordOf(4096)]
  let received = 0
  const receive = async (): Promise<void> => {
    for await (const message of channel.messages()) received += Number(message.equals(data))
  }
  const send = (): Promise<void> =>
    sideBySide(1, count, (): Promise<void> => channel.send(data)).then((): void => channel.end())
  return await perSecond(count, async (): Promise<void> =>
    Promise.all([send(), receive()]).then((): void => assert.equal(received, count)),
  )
}

async function streamRecords(folder: string, count: number): Promise<number> {
  using log = AppendLog.openSync(folder)
  const data = recordOf(4096)
  return await perSecond(count, async (): Promise<void> => {
    await oneByOne(count, (): number => log.put(data)).then((): Promise<void> => log.flush())
    let intact = 0
    for (const record of log.records()) intact += Number(record.data.equals(data))
    assert.equal(intact, count)
  })
}

async function appendRecords(folder: string, count: number): Promise<number> {
  using log = AppendLog.openSync(folder)
  const data = recordOf(256)
  const rate = await sideBySide(64, count, (): Promise<number> => log.append(data))
  let found = 0
  for (const record of log.records()) found += Number(record.data.equals(data))
  assert.equal(found, count)
  return rate
}

async function pushBytes(folder: string, count: number): Promise<number> {
  using stack = BStack.openSync(`${folder}/stack`)
  const data = recordOf(256)
  const rate = await sideBySide(64, count, (): Promise<number> => stack.push(data))
  assert(stack.peek((count - 1) * data.length).equals(data))
  return rate
}

async function writeBlobs(folder: string, count: number): Promise<number> {
  using store = BlobStore.openSync(folder)
  const [data, idOf] = [
    recordOf(BlobStore.maxBlobSize),
    (index: number): string => `${index}`.padStart(32, '0'),
  ]
  return await perSecond(count, async (): Promise<void> => {
    await sideBySide(8, count, (index: number): Promise<void> => store.write(idOf(index), data))
    await store.flush()
    await sideBySide(8, count, async (index: number): Promise<void> =>
      assert((await store.read(idOf(index)))?.equals(data)),
    )
  })
}

async function loadKeys(folder: string, count: number): Promise<number> {
  using tree = PathTree.openSync(folder)
  const value = recordOf(64)
  return await perSecond(count, async (): Promise<void> => {
    await oneByOne(count, (index: number): void =>
      tree.put(`folder/${(index * 7919) % 1000}/file/${index}`, value),
    )
    await tree.flush()
    let intact = 0
    for (const [, found] of tree.entries()) intact += Number(found.equals(value))
    assert.equal(intact, count)
  })
}

/** Linux hands a parent's maxRSS down to its child. */
function peakKib(): number {
  if (process.platform !== 'linux') return process.resourceUsage().maxRSS
  return Number(/VmHWM:\s*(\d+)/.exec(readFileSync('/proc/self/status', 'utf8'))?.[1])
}

if (require.main === module) {
  const [name, folder, count] = process.argv.slice(2)
  void WORKS[name][1](folder, Number(count)).then((rate: number): void =>
    console.log(JSON.stringify([rate, peakKib()])),
  )
}
