// A cache that is full: what it evicts, what it refuses, and what it warns of.

import test from 'ava'
import { SharedCache } from 'bytekeel'

import { block, KIB, MIB, patterned, warningsOf } from '../support/common.mjs'
import { inProcess } from '../support/processes.mjs'
import { scratchCache } from '../support/scratch.mjs'

const FULL = { code: 'ERR_OUT_OF_MEMORY', message: /raise maxBytes/ }
const VALUE = patterned(256)

function fill(cache, prefix, value = VALUE, options) {
  for (let count = 0; ; count++) {
    try {
      cache.set(prefix + count, value, options)
    } catch (error) {
      if (error.code !== FULL.code) throw error
      return count
    }
  }
}

// Most of these fill a cache on purpose.
process.removeAllListeners('warning')

test('a full cache that may not evict refuses new keys, and still replaces, counts and locks', (t) => {
  const cache = scratchCache(t, { evict: false })
  cache.increment('n')
  const count = fill(cache, 'key ')
  t.true(count * 256 > 0.75 * 4 * MIB)
  t.throws(() => cache.set('key 0', patterned(100 * KIB)), FULL)
  for (let round = 0; round < 2 * count; round++) {
    cache.set(`key ${(round * 7919) % count}`, VALUE)
    cache.increment('n')
  }
  t.truthy(cache.tryLock('leader'))
  t.deepEqual([cache.size, `${cache.get('n')}`, cache.get('key 0')], [count + 1, `${2 * count + 1}`, VALUE])
  fill(cache, 'rest ')
  for (let index = 0; index < 100; index++) cache.delete(`key ${index * 100}`)
  t.true(fill(cache, 'new ') > 50)
  cache.clear()
  t.true(fill(cache, 'large ', patterned(MIB / 2)) >= 6)
})

test('keys that are read outlast a scan, and large values take the place of small ones', (t) => {
  const cache = scratchCache(t)
  for (let index = 0; index < 1000; index++) cache.set(`hot ${index}`, VALUE)
  for (let index = 0; index < 100_000; index++) {
    cache.set(`scanned ${index}`, VALUE)
    if (index < 20_000) cache.get(`hot ${index % 1000}`)
  }
  t.is([...cache.keys({ prefix: 'hot' })].length, 1000)
  for (let index = 0; index < 200; index++)
    if (!cache.get(`large ${index % 6}`)) cache.set(`large ${index % 6}`, patterned(400 * KIB))
  t.is([...cache.keys({ prefix: 'large' })].length, 6)
})

test.serial('tiny entries that fill the index get a warning, or an error that says so', async (t) => {
  const [evicting, keeping] = [true, false].map((evict) => scratchCache(t, { maxBytes: MIB, evict }))
  const warnings = await warningsOf(() =>
    Array.from({ length: 20_000 }, (_, index) => evicting.increment(`${index}`)),
  )
  t.regex(`${warnings}`, /^BYTEKEEL_INDEX_FULL/)
  t.deepEqual([warnings.length, evicting.size + evicting.stats().evictions], [1, 20_000])
  const count = fill(keeping, '', '', { ttlMs: 60_000 })
  t.true(count > MIB / 160)
  t.throws(() => keeping.set(`${count}`, ''), { ...FULL, message: /index is full/ })
})

for (const size of [1000, 12_000, 100_000, 1_000_000]) {
  test(`a new working set of ${size} B values is in a cache of dead ones by its third round`, (t) => {
    const [cache, value] = [scratchCache(t, { maxBytes: 32 * MIB }), Buffer.alloc(size)]
    const visit = (key) => cache.get(key) !== undefined || void cache.set(key, value)
    const keysOf = (prefix, share) =>
      Array.from({ length: (share * 32 * MIB) / size }, (_, index) => prefix + index)
    for (const key of keysOf('old', 1.2)) [key, key, key].forEach(visit)
    const keys = keysOf('new', 0.7)
    const hits = [1, 2, 3].map(() => keys.filter(visit).length)
    t.true(hits[2] >= 0.95 * keys.length, `${hits} of ${keys.length}`)
  })
}

for (const maxBytes of [MIB, 16 * MIB]) {
  test(`an index that may not evict holds its stated entries, then counters, then locks (${maxBytes} B)`, async (t) => {
    const cache = scratchCache(t, { maxBytes, evict: false, valueEncoding: 'utf8' })
    const flood = (write) => {
      const refused = []
      for (let index = 0; refused.length < 3000; index++) {
        try {
          write(`${index}`)
        } catch (error) {
          if (error.code !== FULL.code) throw error
          refused.push(index)
        }
      }
      return refused[0]
    }
    t.true(flood((key) => cache.set(key, '')) >= maxBytes / 160)
    t.true(flood((key) => cache.increment(`n${key}`)) >= maxBytes / 4000)
    t.true(Array.from({ length: 50 }, (_, index) => cache.tryLock(`held ${index}`)).every(Boolean))
    for (let index = 0; index < 1000; index++) await cache.lock(`${index}`, () => {})
    const keys = [...cache.keys()]
    t.deepEqual([keys.length, cache.getMany(keys).includes(undefined)], [cache.size, false])
    t.true(keys.every((key) => !cache.add(key, '') && cache.delete(key)) && cache.size === 0)
  })
}

test('values cannot take the memory that is kept for new counters, nor counters that for locks', (t) => {
  const cache = scratchCache(t, { evict: false })
  let [values, counters] = [0, 0]
  t.throws(() => {
    for (;;) {
      if (counters % 100 === 0) values += fill(cache, `${values} `)
      cache.increment(`client ${counters++}`)
    }
  }, FULL)
  t.true(counters > (4 * MIB) / 2000, `${counters}`)
  t.true(Array.from({ length: 500 }, (_, index) => cache.tryLock(`${index}`)).every(Boolean))
})

for (const [what, value] of Object.entries({ memory: VALUE, index: '' })) {
  test.serial(`a cache that may not evict warns once before its ${what} is full`, async (t) => {
    // Each cache has its own hash key, so another's capacity would not do as the measure.
    const [cache, warned, refusals] = [scratchCache(t, { evict: false }), [], []]
    await warningsOf(() => {})
    while (refusals.length === 0) {
      const warnings = await warningsOf(() => {
        try {
          for (let step = 0; step < 100; step++) cache.set(`${cache.size}`, value)
        } catch (error) {
          refusals.push(error.code)
        }
      })
      warned.push(...warnings.map((text) => [text, cache.size]))
    }
    t.deepEqual([warned.length, refusals], [1, [FULL.code]])
    const [[text, size]] = warned
    t.regex(text, /^BYTEKEEL_CACHE_NEARLY_FULL [^]*raise maxBytes/)
    t.true(size > 0.6 * cache.size && size < 0.95 * cache.size, `${size} of ${cache.size}`)
  })
}

test.serial('entries that have expired give no such warning', async (t) => {
  const cache = scratchCache(t, { evict: false })
  const churn = () => {
    for (let index = 0; index < 100_000; index++) {
      cache.set(`${index}`, VALUE, { ttlMs: 1 })
      if (index % 9000 === 0) block(2)
    }
  }
  t.deepEqual(await warningsOf(churn), [])
})

test('a small, full cache refuses no replacement while more processes write than there are cores', async (t) => {
  const cache = scratchCache(t, { evict: false, maxBytes: 2 * MIB })
  cache.increment('n')
  const replace = (name, count) => {
    const [own, value] = [SharedCache.open(name), patterned(256)]
    process.removeAllListeners('warning')
    for (let round = 0; round < 60_000; round++) {
      own.set(`key ${(round * 7919 + process.pid) % count}`, value)
      own.increment('n')
    }
  }
  const count = fill(cache, 'key ')
  await Promise.all([1, 2, 3, 4].map(() => inProcess(t, replace, [cache.name, count]).result()))
  t.is(`${cache.get('n')}`, '240001')
})
