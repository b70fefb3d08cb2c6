// A cache's openers are killed and stopped at random, while they write as fast as they can.

import { setPriority } from 'node:os'

import test from 'ava'
import { SharedCache } from 'bytekeel'

import { KIB, MIB, seeded, sleep, tellParent } from '../support/common.mjs'
import { inProcess } from '../support/processes.mjs'
import { scratchCache } from '../support/scratch.mjs'
import { IS_LONG, SEED } from '../support/soak.mjs'

const FAULTS = IS_LONG ? 1000 : 40
const WORKERS = 3

/** A value is its length, repeated. Each worker has a counter of its own, whose every sum it can foresee. */
async function work(name, self) {
  const [cache, below] = [SharedCache.open(name), seeded(self)]
  const valueOf = (size) => Buffer.alloc(4 * size, Buffer.from(Uint32Array.of(size).buffer))
  tellParent('working')
  for (let sum = 1; ; sum++) {
    const [key, size] = [
      `${below(cache.options.evict ? 3000 : 200)}`,
      1 + below([20, 200, 200, 5 * KIB][below(4)]),
    ]
    const value = cache.get(key)
    assert(value === undefined || value.equals(valueOf(value.length / 4)), 'a torn value')
    if (below(8) === 0) cache.delete(key)
    else cache.set(key, valueOf(size), below(4) === 0 ? { ttlMs: 1 + below(20) } : undefined)
    const counted = cache.increment(`counter ${self}`)
    assert(counted === sum || (cache.options.evict && counted === 1), 'a lost increment')
    sum = counted
    const lock = cache.tryLock(`${below(4)}`)
    lock?.release()
  }
}

function capacityOf(cache) {
  cache.clear()
  try {
    for (let index = 0; index < 30_000; index++) cache.set(`${index}`, Buffer.alloc(256))
  } catch (error) {
    if (error.code !== 'ERR_OUT_OF_MEMORY') throw error
  }
  return cache.size
}

for (const evict of [false, true]) {
  test.serial(
    `through ${FAULTS} kills and stops, no value is torn and no memory lost (evict: ${evict}, seed ${SEED})`,
    async (t) => {
      t.timeout(60_000 + 1000 * FAULTS)
      const [cache, below, counts] = [
        scratchCache(t, { maxBytes: 4 * MIB, evict }),
        seeded(SEED),
        { started: 0, kills: 0, stops: 0 },
      ]
      const start = async () => {
        const child = inProcess(t, work, [cache.name, counts.started++])
        await child.hear()
        // Or they would starve the next one as it starts.
        setPriority(child.pid, 19)
        return child
      }
      const workers = await Promise.all(Array.from({ length: WORKERS }, start))
      for (let fault = 1; fault <= FAULTS; fault++, await sleep(below(15))) {
        const place = below(WORKERS)
        const child = workers[place]
        if (below(2) === 0) {
          counts.kills++
          t.is(await child.kill(), 'SIGKILL', 'it had not failed by itself')
          workers[place] = await start()
        } else {
          counts.stops++
          child.signal('SIGSTOP')
          setTimeout(() => child.signal('SIGCONT'), below(10) === 0 ? 1000 : below(100))
        }
        t.true(cache.increment('faults') === fault || evict)
      }
      for (const child of workers) t.is(await child.kill(), 'SIGKILL', 'it had not failed by itself')
      const { hits, misses, evictions } = cache.stats()
      t.log(`${counts.kills} kills, ${counts.stops} stops; ${hits + misses} reads, ${evictions} evictions`)
      t.true(['0', '1', '2', '3'].every((name) => cache.tryLock(name)))
      t.true(capacityOf(cache) > 0.97 * capacityOf(scratchCache(t, { maxBytes: 4 * MIB, evict })))
      t.is(cache.size, [...cache.keys()].length)
    },
  )
}
