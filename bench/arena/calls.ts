// The cost of single calls from JavaScript, beside what plain Buffers cost.

import assert from 'node:assert/strict'

import { type Handle, SharedArena } from 'bytekeel'

import type { Context } from '../context'
import { messageOf } from './payload'
import { median, printTable, quantile, withSpread } from '../report'

type Samples = Record<string, number[]>

const WARM_UP_ROUNDS = 3

export function calls({ scorecard, rounds }: Context): void {
  using arena = SharedArena.create(`bk${process.pid}c`)
  const ns: Samples = {}
  for (let round = -WARM_UP_ROUNDS; round < 3 * rounds; round++) {
    const results = { ...largeCopies(arena), ...smallAppends(arena) }
    if (round >= 0) for (const [work, time] of Object.entries(results)) (ns[work] ??= []).push(time)
  }
  for (let round = 0; round < rounds; round++) {
    for (const [work, time] of Object.entries(latencies(arena))) (ns[work] ??= []).push(time)
  }
  const rows = Object.entries(ns).map(([work, samples]: [string, number[]]): string[] => [
    work,
    withSpread(samples),
  ])
  printTable('Single calls', [['work', 'ns'], ...rows])

  const atLeast = 0.8
  scorecard.compare(
    '64 KiB: append / Buffer.copy, speed',
    ns['Buffer.copy in, 64 KiB'],
    ns['append, 64 KiB'],
    { atLeast },
  )
  scorecard.compare(
    '64 KiB: resolveInto / Buffer.copy, speed',
    ns['Buffer.copy out, 64 KiB'],
    ns['resolveInto, 64 KiB'],
    { atLeast },
  )
  scorecard.compare('256 B: append / Buffer.from, time', ns['append, 256 B'], ns['Buffer.from, 256 B'], {
    atMost: 3,
  })
  scorecard.compare(
    '256 B: append, p99.9 / median',
    ns['append, 256 B, p99.9'],
    ns['append, 256 B, median'],
    { atMost: 100 },
  )
}

function nsPerCall(count: number, work: () => void): number {
  const started = performance.now()
  work()
  return ((performance.now() - started) * 1e6) / count
}

let region: Buffer | undefined

/** Fills a chunk, and a plain Buffer of the same size, and then reads each back. */
function largeCopies(arena: SharedArena): Record<string, number> {
  const size = 65_536
  const [source, target] = [messageOf(size, 1), Buffer.alloc(size, 1)]
  const plain = (region ??= Buffer.alloc(arena.options.chunkSize, 1))
  const count = Math.floor(plain.length / size) - 1
  const handles: Handle[] = []
  const results = {
    'append, 64 KiB': nsPerCall(count, (): void => {
      for (let index = 0; index < count; index++) handles.push(arena.append(source))
    }),
    'resolveInto, 64 KiB': nsPerCall(count, (): void => {
      for (const handle of handles) arena.resolveInto(handle, target)
    }),
  }
  assert(target.equals(source))
  acknowledgeAll(arena, handles)
  return {
    ...results,
    'Buffer.copy in, 64 KiB': nsPerCall(count, (): void => {
      for (let index = 0; index < count; index++) source.copy(plain, index * size)
    }),
    'Buffer.copy out, 64 KiB': nsPerCall(count, (): void => {
      for (let index = 0; index < count; index++) plain.copy(target, 0, index * size, (index + 1) * size)
    }),
  }
}

/** Both sides keep their results for a batch; the acknowledgements are not timed. */
function smallAppends(arena: SharedArena): Record<string, number> {
  const [count, batches] = [1000, 100]
  const source = messageOf(256, 2)
  const handles = Array.from<Handle>({ length: count })
  const copies = Array.from<Buffer>({ length: count })
  let [appendNs, fromNs] = [0, 0]
  for (let batch = 0; batch < batches; batch++) {
    appendNs += nsPerCall(count, (): void => {
      for (let index = 0; index < count; index++) handles[index] = arena.append(source)
    })
    assert(arena.resolve(handles[batch])?.equals(source))
    acknowledgeAll(arena, handles)
  }
  for (let batch = 0; batch < batches; batch++) {
    fromNs += nsPerCall(count, (): void => {
      for (let index = 0; index < count; index++) copies[index] = Buffer.from(source)
    })
  }
  return { 'append, 256 B': appendNs / batches, 'Buffer.from, 256 B': fromNs / batches }
}

/** Times each append of three chunks' worth, less the cost of reading the clock. */
function latencies(arena: SharedArena): Record<string, number> {
  const source = messageOf(256, 3)
  const times = new Float64Array((3 * arena.options.chunkSize) / source.length)
  const handles: Handle[] = []
  for (let index = 0; index < times.length; index++) {
    const started = performance.now()
    times[index] = performance.now() - started
  }
  const clockMs = median(times)
  for (let index = 0; index < times.length; index++) {
    const started = performance.now()
    const handle = arena.append(source)
    times[index] = performance.now() - started - clockMs
    handles.push(handle)
  }
  assert(handles[0].pageId !== handles.at(-1)?.pageId)
  acknowledgeAll(arena, handles)
  return {
    'append, 256 B, median': 1e6 * median(times),
    'append, 256 B, p99.9': 1e6 * quantile(times, 0.999),
  }
}

function acknowledgeAll(arena: SharedArena, handles: Handle[]): void {
  for (const handle of handles) assert(arena.acknowledge(handle))
}
