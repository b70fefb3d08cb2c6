// The calls on keys, in one process.

import test from 'ava'
import { SharedCache } from 'bytekeel'

import { block, KIB, MIB, patterned } from '../support/common.mjs'
import { closing, scratchCache } from '../support/scratch.mjs'

const VALUE = patterned(256)

test('values of every size come back, to any opener, and a returned Buffer is the caller’s own', (t) => {
  const cache = scratchCache(t)
  const other = closing(t, SharedCache.open(cache.name))
  for (const size of [0, 1, 255, 2048, 2049, 4017, 16 * KIB, 100_001, MIB / 2]) {
    cache.set('key', patterned(size, size))
    const value = other.get('key')
    cache.set('key', 'later')
    t.true(value.equals(patterned(size, size)))
  }
  for (const key of ['', 'é', Buffer.of(0xff, 0), 'k'.repeat(4096)]) {
    t.deepEqual([cache.has(key), cache.set(key, 'v'), `${other.get(key)}`], [false, undefined, 'v'])
    t.deepEqual([other.delete(key), other.delete(key), cache.get(key)], [true, false, undefined])
  }
  t.like(cache.stats(), { entries: 1, hits: 13, misses: 4, evictions: 0 })
})

test('what is past a limit, or cannot be encoded, is refused with nothing changed', (t) => {
  const cache = scratchCache(t)
  const [text, json, v8] = ['utf8', 'json', 'v8'].map((valueEncoding) =>
    closing(t, SharedCache.open(cache.name, { valueEncoding })),
  )
  cache.set('key', 'kept')
  for (const [code, ...calls] of [
    [
      'ERR_DATA_TOO_LARGE',
      () => cache.set('é'.repeat(2049), ''),
      () => cache.increment(Buffer.alloc(4097)),
      () => cache.set('key', Buffer.alloc(MIB / 2 + 1)),
      () => v8.set('key', Buffer.alloc(MIB)),
    ],
    [
      'ERR_ENCODING',
      () => cache.set('\ud800', ''),
      () => text.set('key', '\ud800'),
      () => json.set('key', 1n),
      () => json.set('key', undefined),
      () => v8.set('key', () => {}),
      () => v8.set('key', undefined),
      () => json.get('key'),
      () => v8.get('key'),
      () => cache.increment('key'),
    ],
    [
      'ERR_OUT_OF_RANGE',
      () => cache.set('key', '', { ttlMs: NaN }),
      () => SharedCache.open(cache.name, { ttlMs: 0 }),
      () => cache.touch('key', NaN),
      () => cache.increment('n', 0.5),
      () => SharedCache.open(cache.name, { maxBytes: MIB - 1 }),
    ],
    [
      'ERR_INVALID_ARG_TYPE',
      () => cache.get(1),
      () => cache.set('key', 1),
      () => cache.touch('key'),
      () => cache.tryLock(),
    ],
    ['ERR_INVALID_ARG_VALUE', () => cache.set('key', '', { ttl: 1 }), () => SharedCache.open('a/b')],
  ])
    for (const call of calls) t.throws(call, { code }, `${call}`)
  t.deepEqual([text.get('key'), cache.ttl('key'), cache.size], ['kept', Infinity, 1])
})

test('add, compareAndSet and increment work under each encoding', (t) => {
  for (const [valueEncoding, one, two, counter] of [
    ['buffer', Buffer.from('one'), patterned(9000), Buffer.from('-4')],
    ['utf8', 'é', '', '-4'],
    ['json', { a: [1] }, null, -4],
    ['v8', new Map([[1n, new Date(0)]]), 0, -4],
  ]) {
    const cache = scratchCache(t, { valueEncoding })
    t.deepEqual(
      [cache.compareAndSet('k', one, two), cache.add('k', one), cache.add('k', two)],
      [false, true, false],
    )
    t.deepEqual(
      [cache.compareAndSet('k', two, two), cache.compareAndSet('k', one, two), cache.get('k')],
      [false, true, two],
    )
    t.deepEqual([cache.compareAndSet('k', undefined, one), cache.compareAndSet('k', two, one)], [false, true])
    t.deepEqual([cache.increment('n'), cache.increment('n', -5), cache.get('n')], [1, -4, counter])
    t.throws(() => cache.increment('n', Number.MIN_SAFE_INTEGER), { code: 'ERR_OUT_OF_RANGE' })
    t.true(cache.compareAndSet('n', counter, one))
  }
})

test('a whole number that was set counts on, under each encoding, and nothing else does', (t) => {
  for (const [valueEncoding, ten, nine, ...others] of [
    ['buffer', Buffer.from('10'), Buffer.from('9'), '', patterned(9000)],
    ['utf8', '10', '9', '010', '+1', '-0', ' 1', '1.0', '1e3', '9007199254740992', '1'.repeat(30)],
    ['json', 10, 9, '10', 1.5, 1e21, [1]],
    ['v8', 10, 9, '10', 1.5, -0, 10n],
  ]) {
    const cache = scratchCache(t, { valueEncoding })
    cache.increment('stock', 3)
    cache.set('stock', ten, { ttlMs: 60_000 })
    t.deepEqual(
      [cache.increment('stock', -1), cache.get('stock'), cache.ttl('stock') <= 60_000],
      [9, nine, true],
    )
    for (const other of others) {
      cache.set('stock', other)
      t.throws(() => cache.increment('stock'), { code: 'ERR_ENCODING' })
      if (valueEncoding !== 'buffer') t.deepEqual(cache.get('stock'), other)
    }
  }
})

test('a lifetime is rounded up, and with 0 or less the key is left absent', async (t) => {
  const cache = scratchCache(t, { valueEncoding: 'utf8', ttlMs: 999.5 })
  cache.set('key', 'value', { ttlMs: 60_000.2 })
  t.true(cache.options.ttlMs === 1000 && cache.ttl('key') > 30_000 && cache.ttl('key') <= 60_001)
  for (const ttlMs of [0, -0.5, -Infinity]) {
    for (const [call, outcome] of [
      [() => cache.set('key', 'x'.repeat(9000), { ttlMs }), undefined],
      [() => cache.setMany([['key', 'new', { ttlMs }]]), undefined],
      [() => cache.compareAndSet('key', 'old', 'new', { ttlMs }), true],
      [() => cache.touch('key', ttlMs), true],
      [
        () => [cache.add('key', '', { ttlMs }), cache.delete('key'), cache.add('key', '', { ttlMs })],
        [false, true, true],
      ],
      [() => cache.delete('key') && cache.increment('key', 7, { ttlMs }), 7],
      [() => cache.delete('key') && cache.fetch('key', () => 'loaded', { ttlMs }), 'loaded'],
    ]) {
      cache.set('key', 'old')
      t.deepEqual([await call(), cache.size], [outcome, 0], `${call}`)
    }
  }
})

test('a key that is too long is absent, and only a write of it is refused', async (t) => {
  const cache = scratchCache(t, { valueEncoding: 'utf8' })
  cache.set('k'.repeat(4096), 'longest')
  for (const key of ['k'.repeat(4097), 'é'.repeat(2049), Buffer.alloc(100_000, 'k')]) {
    t.deepEqual(
      [
        cache.get(key),
        cache.getMany([key]),
        cache.has(key),
        cache.ttl(key),
        cache.touch(key, 1),
        cache.delete(key),
      ],
      [undefined, [undefined], false, undefined, false, false],
    )
    cache.clear({ prefix: key })
    t.deepEqual(
      [await cache.fetch(key, () => 'page'), [...cache.keys({ prefix: key })], cache.size],
      ['page', [], 1],
    )
    t.throws(() => cache.set(key, ''), { code: 'ERR_DATA_TOO_LARGE' })
  }
})

test('an entry expires with no timer, and only a new counter takes a lifetime', (t) => {
  const cache = scratchCache(t, { ttlMs: 60_000 })
  cache.set('usual', '')
  cache.set('endless', '', { ttlMs: Infinity })
  cache.set('touched', patterned(9000), { ttlMs: 30_000 })
  cache.increment('n', 1, { ttlMs: 20_000 })
  cache.increment('n', 1, { ttlMs: Infinity })
  t.true(cache.ttl('usual') > 30_000 && cache.ttl('usual') <= 60_000 && cache.ttl('n') <= 20_000)
  t.deepEqual(
    [cache.touch('touched', Infinity), cache.touch('n', 2), cache.touch('absent', 1)],
    [true, true, false],
  )
  cache.set('brief', '', { ttlMs: 2 })
  block(3)
  t.deepEqual(
    [cache.ttl('endless'), cache.ttl('brief'), cache.has('brief'), cache.touch('brief', 9)],
    [Infinity, undefined, false, false],
  )
  t.deepEqual([...cache.keys()].toSorted(), ['endless', 'touched', 'usual'])
  t.deepEqual([cache.get('brief'), cache.increment('n'), cache.stats().expirations], [undefined, 1, 2])
  t.true(cache.get('touched').equals(patterned(9000)))
})

for (const evict of [true, false]) {
  for (const size of [256, 20_000]) {
    test(`expired and replaced values of ${size} B make room before live ones do (evict: ${evict})`, (t) => {
      const [cache, value, count] = [
        scratchCache(t, { evict }),
        patterned(size),
        Math.floor((1.3 * MIB) / (size + 32)),
      ]
      for (let index = 0; index < count; index++) {
        cache.set(`live ${index}`, value)
        cache.set(`brief ${index}`, value, { ttlMs: 1 })
      }
      block(2)
      for (let index = 0; index < 10 * count; index++) cache.set(`later ${index % count}`, value)
      t.deepEqual([[...cache.keys()].length, cache.stats().evictions], [2 * count, 0])
    })
  }
}

test('keys() misses none and repeats none while entries move, and clear() takes a prefix', (t) => {
  const cache = scratchCache(t, { evict: false })
  const keys = Array.from({ length: 5000 }, (_, index) => `a${index}`)
  for (const key of [...keys, 'b']) cache.set(key, VALUE)
  const seen = []
  for (const key of cache.keys({ prefix: 'a' })) {
    cache.delete(seen[seen.push(key) - 1])
    for (const other of [key, ...keys.slice(seen.length, seen.length + 9)]) cache.set(other, VALUE)
  }
  t.is(`${seen.toSorted()}`, `${keys.toSorted()}`)
  cache.clear({ prefix: Buffer.from('a') })
  t.deepEqual([...cache.keys()], ['b'])
})

test('a prefix of any length matches by its bytes alone', (t) => {
  const cache = scratchCache(t)
  const keys = Array.from({ length: 20 }, (_, length) => 'ab\0'.repeat(7).slice(0, length))
  for (const key of keys) cache.set(key, '')
  for (const prefix of keys) t.deepEqual([...cache.keys({ prefix })].toSorted(), keys.slice(prefix.length))
})

test('after close, every call is ERR_CLOSED', async (t) => {
  const cache = scratchCache(t)
  cache.set('key', '')
  const keys = cache.keys()
  cache.close()
  cache.close()
  for (const call of ['get', 'has', 'delete', 'increment', 'ttl', 'tryLock'])
    t.throws(() => cache[call]('key'), { code: 'ERR_CLOSED' })
  for (const call of [
    () => cache.size,
    () => cache.stats(),
    () => keys.next(),
    () => cache.getMany([]),
    () => cache.setMany([]),
  ])
    t.throws(call, { code: 'ERR_CLOSED' })
  for (const call of ['fetch', 'lock'])
    await t.throwsAsync(
      cache[call]('key', () => ''),
      { code: 'ERR_CLOSED' },
    )
})

test("under 'v8', compareAndSet takes what get has given", (t) => {
  const cache = scratchCache(t, { valueEncoding: 'v8' })
  for (const value of [[1, 2, 3], { list: [1.5, 'é'] }, new Map([[1, [Buffer.from('a')]]])]) {
    cache.set('key', value)
    t.false(cache.compareAndSet('key', [1, 2], 'next'))
    t.true(cache.compareAndSet('key', cache.get('key'), 'next'))
    t.is(cache.get('key'), 'next')
  }
})
