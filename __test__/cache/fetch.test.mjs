// `fetch`, within a process and across several.

import test from 'ava'
import { SharedCache } from 'bytekeel'

import { hearParent, MIB, sleep, tellParent, until } from '../support/common.mjs'
import { inProcess, inWorker } from '../support/processes.mjs'
import { closing, scratchCache } from '../support/scratch.mjs'

const UTF8 = { valueEncoding: 'utf8' }

/** Loads that end when they are told to. */
function heldLoads() {
  const begun = []
  return { begun, load: () => new Promise((resolve, reject) => begun.push({ resolve, reject })) }
}

test('one caller on the machine loads, and all get its value', async (t) => {
  const fetchAll = (name) => {
    const cache = SharedCache.open(name, { valueEncoding: 'utf8' })
    const load = async () => (await sleep(300), `load ${cache.increment('loads')}`)
    return Promise.all(Array.from({ length: 50 }, () => cache.fetch('page', load, { ttlMs: 60_000 })))
  }
  const cache = scratchCache(t, UTF8)
  const values = await Promise.all(
    [inProcess, inProcess, inWorker].map((start) => start(t, fetchAll, [cache.name]).result()),
  )
  t.deepEqual(values.flat(), Array(150).fill('load 1'))
  t.true(cache.ttl('page') <= 60_000)
})

test('when a loader throws, the next takes over; undefined and a value too large are not stored', async (t) => {
  const cache = scratchCache(t, UTF8)
  const loads = [() => Promise.reject(new Error('first')), () => 'second', () => 'third']
  const outcomes = await Promise.allSettled(loads.map((load) => cache.fetch('key', load)))
  t.deepEqual(
    outcomes.map(({ value, reason }) => value ?? reason.message),
    ['first', 'second', 'second'],
  )
  t.is(await cache.fetch('none', () => undefined), undefined)
  t.is((await cache.fetch('large', () => 'x'.repeat(MIB))).length, MIB)
  t.is(await cache.fetch('raced', () => (cache.set('raced', 'newer'), 'older')), 'older')
  t.deepEqual([cache.size, cache.get('raced')], [2, 'newer'])
})

test('a load is not stored if its key was deleted or written meanwhile', async (t) => {
  const cache = scratchCache(t, UTF8)
  const other = closing(t, SharedCache.open(cache.name))
  const cases = [
    [() => other.delete('page'), undefined],
    [() => cache.delete('page'), undefined],
    [() => other.clear({ prefix: 'pa' }), undefined],
    [() => (other.set('page', 'brief', { ttlMs: 1 }), sleep(5)), undefined],
    [() => (other.delete('pages'), other.clear({ prefix: 'x' })), 'loaded'],
  ]
  for (const [meanwhile, stored] of cases) {
    t.is(await cache.fetch('page', async () => (await meanwhile(), 'loaded')), 'loaded')
    t.is(cache.get('page'), stored)
  }
})

for (const [failure, end, outcome, options] of [
  ['finds nothing', ({ resolve }) => resolve(undefined), undefined],
  ['throws', ({ reject }) => reject('down'), 'down'],
  ['is too large', ({ resolve }) => resolve('x'.repeat(MIB)), 'x'.repeat(MIB)],
  ['has no lifetime', ({ resolve }) => resolve('brief'), 'brief', { ttlMs: 0 }],
]) {
  test(`when a load ${failure}, the next answers all who were waiting`, async (t) => {
    const [cache, { begun, load }] = [scratchCache(t, UTF8), heldLoads()]
    const fetchMany = () =>
      Array.from({ length: 500 }, () => cache.fetch('key', load, options).catch((error) => error))
    const calls = fetchMany()
    for (let count = 1; count <= 3; count++) {
      await until(() => begun.length === count)
      if (count === 2) calls.push(...fetchMany())
      end(begun.at(-1))
    }
    t.true((await Promise.all(calls)).every((each) => each === outcome))
    t.is(begun.length, 3)
  })
}

test('callers in many processes wait for two failing loads at most, and then load for themselves', async (t) => {
  const fetchOnce = async (name) => {
    const cache = SharedCache.open(name)
    // The third load, and each after it, ends only once all have begun. In single file, they never would.
    const load = () =>
      cache.increment('loads') <= 2 ? sleep(500) : until(() => `${cache.get('loads')}` === '5')
    tellParent('ready')
    await hearParent()
    return cache.fetch('key', load)
  }
  const cache = scratchCache(t)
  const children = [0, 1, 2, 3, 4].map(() => inProcess(t, fetchOnce, [cache.name]))
  await Promise.all(children.map((child) => child.hear()))
  children.forEach((child) => child.tell('go'))
  t.deepEqual(await Promise.all(children.map((child) => child.result())), Array(5).fill(undefined))
})

test('after a delete or a clear, a hung load holds nobody up, and its late value is not stored', async (t) => {
  for (const forget of [(cache) => cache.delete('key'), (cache) => cache.clear()]) {
    const [cache, { begun, load }] = [scratchCache(t, UTF8), heldLoads()]
    const [hung, waiting] = [cache.fetch('key', load), cache.fetch('key', load)]
    await until(() => begun.length === 1)
    forget(cache)
    await until(() => begun.length === 2)
    const later = cache.fetch('key', t.fail)
    begun[0].resolve('stale')
    t.deepEqual([await hung, cache.get('key')], ['stale', undefined])
    begun[1].resolve('fresh')
    t.deepEqual([await waiting, await later, cache.get('key')], ['fresh', 'fresh', 'fresh'])
  }
})

test('a loader’s own abort or close is not passed on to those who waited with it', async (t) => {
  for (const isClosed of [false, true]) {
    const [cache, { begun, load }, controller] = [scratchCache(t, UTF8), heldLoads(), new AbortController()]
    const other = closing(t, SharedCache.open(cache.name, UTF8))
    const outcomes = Promise.allSettled([
      cache.fetch('key', () => undefined),
      other.fetch('key', load, { signal: controller.signal }),
      cache.fetch('key', () => 'its own'),
    ])
    await until(() => begun.length === 1)
    if (isClosed) other.close()
    else controller.abort()
    begun[0].reject('given up')
    t.deepEqual(
      (await outcomes).map(({ value, reason }) => value ?? reason),
      [undefined, 'given up', 'its own'],
    )
  }
})

test('each caller of a shared load gets bytes of its own', async (t) => {
  const cache = scratchCache(t)
  const take = (load) =>
    cache.fetch('key', load, { ttlMs: 0 }).then((bytes) => [`${bytes}`, bytes?.fill(0)][0])
  t.deepEqual(await Promise.all([() => undefined, () => Buffer.from('page'), t.fail, t.fail].map(take)), [
    'undefined',
    'page',
    'page',
    'page',
  ])
})
