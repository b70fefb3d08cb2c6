// An opener names other options than the cache has.

import fs from 'node:fs'

import test from 'ava'
import { SharedCache } from 'bytekeel'

import {
  filesOf,
  KIB,
  linger,
  MIB,
  patterned,
  seeded,
  sleep,
  tellParent,
  warningsOf,
} from '../support/common.mjs'
import { inProcess, linuxTest, namespaceTest, withSharedMemory } from '../support/processes.mjs'
import { closing, scratchCache } from '../support/scratch.mjs'
import { SEED } from '../support/soak.mjs'

const valueOf = (index) => patterned([10, 300, 3000, 30 * KIB][index % 4], index)
const keptOf = (cache, count) =>
  Array.from({ length: count }, (_, index) => index).filter((index) =>
    cache.get(`${index}`)?.equals(valueOf(index)),
  )

/** A persistent cache that nobody has open, with so many entries. */
function leftWith(t, count, options) {
  const cache = scratchCache(t, { persist: true, ...options })
  for (let index = 0; index < count; index++) cache.set(`${index}`, valueOf(index))
  cache.close()
  return cache.name
}

test.serial('for the only opener they take effect, and entries, lifetimes and counts are kept', async (t) => {
  const name = leftWith(t, 200)
  let cache = SharedCache.open(name)
  cache.increment('count', 0, { ttlMs: 600_000 })
  for (const [step, options] of [
    { maxBytes: 40 * MIB },
    { evict: false },
    { ttlMs: 5000, mode: 0o640 },
    { maxBytes: 3 * MIB, evict: true },
    { persist: false },
  ].entries()) {
    const [before, { hits }] = [cache.options, cache.stats()]
    cache.close()
    t.deepEqual(await warningsOf(() => (cache = SharedCache.open(name, options))), [])
    t.deepEqual([cache.options, cache.stats().hits], [{ ...before, ...options }, hits])
    t.deepEqual([keptOf(cache, 200).length, cache.size, cache.increment('count')], [200, 201, step + 1])
    t.true(cache.ttl('count') > 300_000 && cache.ttl('count') <= 600_000 && cache.ttl('0') === Infinity)
    if (process.platform === 'linux')
      t.is(fs.statSync(`/dev/shm/${name}_cache`).mode & 0o7777, cache.options.mode)
  }
  cache.close()
  t.false(SharedCache.remove(name))
})

for (const evict of [true, false]) {
  test.serial(`a smaller cache keeps the newest entries that fit (evict: ${evict})`, async (t) => {
    const name = leftWith(t, 1000, { maxBytes: 16 * MIB, evict })
    const warnings = await warningsOf(() => SharedCache.open(name, { maxBytes: 2 * MIB }).close())
    const cache = closing(t, SharedCache.open(name))
    t.regex(
      `${warnings}`,
      evict ? /^$/ : new RegExp(`^BYTEKEEL_ENTRIES_DROPPED.* ${1000 - cache.size} entries`),
    )
    const kept = keptOf(cache, 1000)
    t.true(
      kept.length === cache.size &&
        cache.stats().bytes > 1.4 * MIB &&
        kept.includes(999) &&
        !kept.includes(3),
    )
    t.true(cache.increment('count') === 1 && cache.tryLock('lock') !== undefined)
  })
}

test.serial(
  'beside another opener, in this thread or another, they are ignored with a warning',
  async (t) => {
    const [here, there] = [scratchCache(t).name, leftWith(t, 0)]
    await inProcess(t, (name) => (SharedCache.open(name), tellParent('open'), linger()), [there]).hear()
    for (const name of [here, there]) {
      const warnings = await warningsOf(() =>
        t.true(closing(t, SharedCache.open(name, { evict: false })).options.evict),
      )
      t.regex(`${warnings}`, /^BYTEKEEL_OPTION_IGNORED.*evict: true.*no other process has it open/)
    }
  },
)

test('instances that start together all get the new options', async (t) => {
  const name = leftWith(t, 2000, { maxBytes: 32 * MIB })
  const open = (own) => {
    const cache = SharedCache.open(own, { maxBytes: 64 * MIB })
    return [cache.options.maxBytes, cache.size]
  }
  for (const outcome of await Promise.all([0, 1, 2, 3].map(() => inProcess(t, open, [name]).result())))
    t.deepEqual(outcome, [64 * MIB, 2000])
})

linuxTest(
  `a kill in the middle of a change loses nothing, and leaves nothing behind (seed ${SEED})`,
  async (t) => {
    const [name, below] = [leftWith(t, 400, { maxBytes: 8 * MIB, evict: false }), seeded(SEED)]
    const change = (own) => {
      tellParent('changing')
      for (let step = 0; ; step++) SharedCache.open(own, { maxBytes: (8 + (step % 2)) * MIB }).close()
    }
    for (let killsInCopy = 0; killsInCopy < 5;) {
      const child = inProcess(t, change, [name])
      await child.hear().then(() => sleep(below(30)))
      await child.kill()
      killsInCopy += filesOf(name).length - 1
      const cache = SharedCache.open(name)
      t.deepEqual([keptOf(cache, 400).length, filesOf(name)], [400, [`${name}_cache`]])
      cache.close()
    }
  },
)

namespaceTest('--mount')(
  'without room for the copy, the cache stays as it was, with a warning',
  async (t) => {
    const change = async () => {
      let cache = SharedCache.open('c', { maxBytes: 12 * MIB, persist: true })
      for (let index = 0; index < 9000; index++) cache.set(`${index}`, Buffer.alloc(KIB))
      cache.close()
      const warnings = await warningsOf(() => (cache = SharedCache.open('c', { maxBytes: 14 * MIB })))
      return [`${warnings}`, cache.options.maxBytes, cache.size, filesOf('c')]
    }
    const [warning, ...rest] = await inProcess(t, change, [], {
      prefix: withSharedMemory('size=16m'),
    }).result()
    t.regex(warning, /^BYTEKEEL_OPTION_IGNORED.*could not be copied.*no room/)
    t.deepEqual(rest, [12 * MIB, 9000, ['c_cache']])
  },
)
