// `getMany` and `setMany`.

import test from 'ava'

import { KIB, MIB, patterned, seeded } from '../support/common.mjs'
import { scratchCache } from '../support/scratch.mjs'
import { SEED } from '../support/soak.mjs'

for (const valueEncoding of ['buffer', 'utf8', 'json', 'v8']) {
  test(`they do what loops of get and set do, under '${valueEncoding}' (seed ${SEED})`, (t) => {
    const [batched, looped] = [0, 1].map(() =>
      scratchCache(t, { maxBytes: 64 * MIB, evict: false, valueEncoding }),
    )
    const below = seeded(SEED)
    const pick = (choices) => choices[below(choices.length)]
    const key = (id = below(1500)) =>
      [`${id}`, `é${id}`, `Ā${id}`, Buffer.of(255, id, id >> 8), `${id}`.padEnd(50), `${id}`.padEnd(4096)][
        id % 6
      ]
    const value = () => {
      const size = pick([0, 1, 7, 256, 256, 256, 1365, 4096, 4097, below(20) === 0 ? 70 * KIB : 9])
      return valueEncoding === 'buffer' && below(2)
        ? patterned(size, below(9))
        : pick(['x', '€']).repeat(size)
    }
    for (const length of [0, 1, 63, 64, 65, 100, 513, 1025, 2500]) {
      const entries = Array.from({ length }, () => [
        key(),
        value(),
        pick([undefined, { ttlMs: 1e6 }, { ttlMs: 0 }]),
      ])
      batched.setMany(entries)
      for (const entry of entries) looped.set(...entry)
      const keys = Array.from({ length }, () => key())
      t.deepEqual(
        batched.getMany(keys),
        keys.map((each) => looped.get(each)),
      )
      t.deepEqual(...[batched, looped].map((cache) => keys.map((each) => cache.ttl(each) === Infinity)))
    }
    const { entries, hits, misses } = looped.stats()
    t.like(batched.stats(), { entries, hits, misses })
  })
}

test('a wrong argument fails them before anything is stored', (t) => {
  const cache = scratchCache(t, { valueEncoding: 'v8' })
  const sound = Array.from({ length: 2000 }, (_, index) => [`${index}`, index])
  for (const [code, wrong] of [
    ['ERR_INVALID_ARG_TYPE', 'ab'],
    ['ERR_INVALID_ARG_TYPE', [1, 1]],
    ['ERR_ENCODING', ['key']],
    ['ERR_ENCODING', ['\ud800', 1]],
    ['ERR_DATA_TOO_LARGE', ['k'.repeat(4097), 1]],
    ['ERR_DATA_TOO_LARGE', ['key', Buffer.alloc(MIB)]],
    ['ERR_INVALID_ARG_VALUE', ['key', 1, { ttl: 1 }]],
  ])
    t.throws(() => cache.setMany([...sound, wrong]), { code })
  for (const wrong of [undefined, 'ab', new Set(), [1], [undefined]])
    t.throws(() => cache.getMany(wrong), { code: 'ERR_INVALID_ARG_TYPE' })
  t.throws(() => cache.getMany(['\ud800']), { code: 'ERR_ENCODING' })
  t.is(cache.size, 0)
})

test('a getter may use the cache in the middle of them, and results are their caller’s own', (t) => {
  const cache = scratchCache(t)
  const meddling = (array) =>
    new Proxy(array, { get: (_, name) => (cache.setMany([['z', 'zz']]), cache.getMany(['z']), array[name]) })
  cache.setMany(meddling([['a', 'one'], meddling(['b', 'two'])]))
  const values = cache.getMany(meddling(['a', 'b']))
  cache.getMany(['b', 'a'])[0].fill(0)
  t.deepEqual([...values, cache.get('b')].map(String), ['one', 'two', 'two'])
})
