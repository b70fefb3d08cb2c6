// Keys, values and orders of access for the cache's benchmarks.

import { SharedCache, type CacheOptions } from 'bytekeel'

import { recordOf } from '../contest'

export const MIB = 2 ** 20
export const VALUE: Buffer = recordOf(256)

let cacheCount = 0

export function freshCache(options?: CacheOptions): SharedCache {
  return SharedCache.open<Buffer>(`bench${process.pid}.${cacheCount++}`, options)
}

/** The strings are flat, as those that come from a parser are. */
export function keysOf(count: number, prefix: string = 'user:'): string[] {
  return JSON.parse(
    JSON.stringify(Array.from({ length: count }, (_: unknown, index: number): string => prefix + index)),
  )
}

/** Each key is a string of its own, as a request's is. JSON.parse would give one shared string for all of a short key's uses. */
export function requestKeys(prefix: string, keys: number, calls: number): string[] {
  return Array.from(uniformOrder(calls, keys), (index: number): string =>
    Buffer.from(prefix + index).toString(),
  )
}

/** Numbers from 0 up to 1, the same in every run. */
export function seeded(seed: number): () => number {
  let state = seed + 1
  return (): number => (state = (state * 48_271) % 2_147_483_647) / 2_147_483_647
}

export function uniformOrder(length: number, keys: number): Uint32Array {
  const random = seeded(1)
  return Uint32Array.from({ length }, (): number => random() * keys)
}

/** The key of rank N is asked for in proportion to N to the power of -0.99. */
export function zipfOrder(length: number, keys: number, seed: number = 2): Uint32Array {
  let total = 0
  const sums = Float64Array.from(
    { length: keys },
    (_: unknown, rank: number): number => (total += (rank + 1) ** -0.99),
  )
  const random = seeded(seed)
  return Uint32Array.from({ length }, (): number => {
    const wanted = random() * total
    let [low, high] = [0, keys - 1]
    while (low < high) {
      const middle = (low + high) >>> 1
      if (sums[middle] < wanted) low = middle + 1
      else high = middle
    }
    return low
  })
}
