// A full cache: how long its slowest writes take, how much of it is data, how often it hits, and what a scan costs.

import assert from 'node:assert/strict'
import { execFileSync } from 'node:child_process'
import { basename, delimiter } from 'node:path'

import { LRUCache } from 'lru-cache'

import type { Context } from '../context'
import { figure, median, printRates, printTable, quantile, sizeLabel } from '../report'
import { freshCache, keysOf, MIB, uniformOrder, VALUE, zipfOrder } from './workload'

const TIMED_CALLS = 300_000
const SIZES = [4, 8, 16].map((mib: number): number => mib * MIB)

interface Store {
  get(key: string): unknown
  set(key: string, value: Buffer): unknown
}

export function cacheFull({ rounds, scorecard }: Context): void {
  const columns: Record<string, Record<string, number[]>> = {}
  for (const maxBytes of [4 * MIB, 32 * MIB, 256 * MIB]) {
    using cache = freshCache({ maxBytes })
    // Twice as many keys as fit, so that some writes replace a value and most evict one. A fifth of the calls read.
    const keys = keysOf((2 * maxBytes) / VALUE.length)
    for (const key of keys) cache.set(key, VALUE)
    const [order, times] = [
      uniformOrder((rounds + 1) * TIMED_CALLS, keys.length),
      new Float64Array(TIMED_CALLS),
    ]
    const column: Record<string, number[]> = (columns[sizeLabel(maxBytes)] = {})
    const fills = [fillOf(cache.keys(), maxBytes)]
    const rows = ['median set, ns', 'p99.9, ns', 'longest, µs'].map(
      (row: string): number[] => (column[row] = []),
    )
    for (let round = 0; round <= rounds; round++) {
      for (let index = 0; index < TIMED_CALLS; index++) {
        const key = `user:${order[round * TIMED_CALLS + index]}`
        if (index % 4 === 0) cache.get(keys[order[index]])
        const started = performance.now()
        cache.set(key, VALUE)
        times[index] = (performance.now() - started) * 1e6
      }
      const figures = [median(times), quantile(times, 0.999), quantile(times, 1) / 1e3]
      if (round > 0) figures.forEach((sample: number, row: number): number => rows[row].push(sample))
    }
    column['keys and values, % of maxBytes'] = fills
    const label = `full cache of ${sizeLabel(maxBytes)}`
    scorecard.compare(`${label}: p99.9 of set / its median`, rows[1], rows[0], { atMost: 100 })
    scorecard.compare(`${label}: keys and values, %`, fills, [1], { atLeast: 80 })
  }
  printRates('Cache, full', 'maxBytes', columns)
}

/** `CACHE_TRACES` lists files of big-endian 32-bit keys, compressed by xz. */
export function cacheHits({ scorecard }: Context): void {
  const traces = (process.env.CACHE_TRACES?.split(delimiter) ?? []).map(
    (path: string): [string, Uint32Array] => {
      const bytes = execFileSync('xz', ['-dc', path], { maxBuffer: 2 ** 30 })
      return [basename(path).split('.')[0], new Uint32Array(Uint8Array.from(bytes.swap32()).buffer)]
    },
  )
  const rows = [['% of requests that hit', 'maxBytes', 'bytekeel', 'exact LRU, no overhead']]
  for (const [name, order] of [...traces, ['Zipf with scans', zipfWithScans()] as const]) {
    for (const maxBytes of SIZES) {
      using cache = freshCache({ maxBytes })
      const sizeCalculation = (value: Buffer, key: string): number => key.length + value.length
      const [ours, lru] = [cache, new LRUCache<string, Buffer>({ maxSize: maxBytes, sizeCalculation })].map(
        (store: Store): number => {
          let hits = 0
          for (const key of order)
            hits += store.get(`${key}`) === undefined ? (store.set(`${key}`, VALUE), 0) : 1
          return (100 * hits) / order.length
        },
      )
      rows.push([name, sizeLabel(maxBytes), ours.toFixed(2), lru.toFixed(2)])
      const label = `cache hits, ${name}, ${sizeLabel(maxBytes)}: points below LRU`
      scorecard.limit(label, [Number(figure(lru - ours))], name.startsWith('Zipf') ? 0 : 1.5)
    }
  }
  printTable('Cache, hit ratios', rows)
}

/** A cache is full of keys that were popular once. A new set is then asked for in rounds, and each miss is stored. */
export function cacheShift({ scorecard }: Context): void {
  const rows = [
    [
      '% of requests that hit',
      'new set',
      'round 2',
      'round 3',
      'round 4',
      'round 6',
      'exact LRU, from round 2',
    ],
  ]
  for (const size of [1000, 12_000, 100_000, 1_000_000]) {
    for (const share of [1 / 3, 2 / 3]) {
      using cache = freshCache()
      const [{ maxBytes }, value] = [cache.options, Buffer.alloc(size)]
      const sizeCalculation = (_: Buffer, key: string): number => key.length + size
      const [ours, lru] = [cache, new LRUCache<string, Buffer>({ maxSize: maxBytes, sizeCalculation })].map(
        (store: Store): number[] => {
          const visit = (key: string): number =>
            store.get(key) === undefined ? (store.set(key, value), 0) : 1
          for (const key of keysOf(Math.floor((1.2 * maxBytes) / size), 'old:'))
            [key, key, key].forEach(visit)
          const keys = keysOf(Math.floor((share * maxBytes) / size), 'new:')
          return Array.from({ length: 6 }, (): number => (100 * keys.filter(visit).length) / keys.length)
        },
      )
      const [work, set] = [`values of ${size / 1000} KB`, `${Math.round(100 * share)}% of maxBytes`]
      const ratios = [ours[1], ours[2], ours[3], ours[5], Math.min(...lru.slice(1))]
      rows.push([work, set, ...ratios.map((ratio: number): string => ratio.toFixed(1))])
      const gaps = ours.map((ratio: number, round: number): number => lru[round] - ratio).slice(2)
      scorecard.limit(`cache hits from round 3, ${work}, ${set}: points below LRU`, [Math.max(...gaps)], 5)
    }
  }
  printTable('Cache, a new working set', rows)
}

/** One user's ten keys, among a million. */
export function cachePrefix({ rounds, scorecard }: Context): void {
  using cache = freshCache()
  const [value, prefix] = [VALUE.subarray(0, 100), 'user:7:']
  const keyOf = (index: number): string => `user:${Math.floor(index / 10)}:${index % 10}`
  for (let index = 0; index < 1e6; index++) cache.set(keyOf(index), value)
  const times: Record<string, number[]> = { keys: [], clear: [] }
  for (let round = 0; round < rounds; round++) {
    const startedAt = performance.now()
    const keys = [...cache.keys({ prefix })]
    const listedAt = performance.now()
    cache.clear({ prefix })
    times.keys.push(listedAt - startedAt)
    times.clear.push(performance.now() - listedAt)
    assert(keys.length === 10 && cache.size === 1e6 - 10)
    for (const key of keys) cache.set(key, value)
  }
  for (const [call, ms] of Object.entries(times)) scorecard.limit(`cache: ${call} by prefix, ms`, ms, 50)
  printRates('Cache, by prefix', '', { 'ms, for 10 keys of 1,000,000': times })
}

/** After each 80,000 requests, a scan asks for 20,000 keys that are never asked for again. */
function zipfWithScans(): Uint32Array {
  return zipfOrder(2_000_000, 500_000).map((key: number, index: number): number =>
    index % 100_000 < 80_000 ? key : 1e6 + index,
  )
}

function fillOf(keys: Iterable<string>, maxBytes: number): number {
  let bytes = 0
  for (const key of keys) bytes += key.length + VALUE.length
  return (100 * bytes) / maxBytes
}
