// `fetch`, `lock` and `tryLock`, within a process and across several.

import test from 'ava'
import { SharedCache } from 'bytekeel'

import { linger, MIB, sleep, tellParent } from '../support/common.mjs'
import { inProcess, inWorker } from '../support/processes.mjs'
import { closing, scratchCache } from '../support/scratch.mjs'

const UTF8 = { valueEncoding: 'utf8' }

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

for (const [ending, start] of [
  ['is killed', inProcess],
  ['is terminated', inWorker],
]) {
  test(`a holder that ${ending} frees those who wait`, async (t) => {
    const hold = async (name) => {
      const cache = SharedCache.open(name)
      cache.tryLock('leader')
      await cache.lock('job', () => cache.fetch('page', () => (tellParent('holding'), linger())))
    }
    const cache = scratchCache(t, UTF8)
    const holder = start(t, hold, [cache.name])
    await holder.hear()
    t.is(cache.tryLock('leader'), undefined)
    await t.throwsAsync(cache.lock('job', t.fail, { timeoutMs: 60 }), { code: 'ERR_TIMEOUT' })
    const waiting = Promise.all([cache.lock('job', () => 'locked'), cache.fetch('page', () => 'loaded')])
    await holder.kill()
    t.deepEqual(await waiting, ['locked', 'loaded'])
    t.truthy(cache.tryLock('leader'))
  })
}

test('a stopped holder keeps its lock, through any amount of eviction', async (t) => {
  const cache = scratchCache(t, { maxBytes: MIB })
  const holder = inProcess(
    t,
    (name) => (tellParent(Boolean(SharedCache.open(name).tryLock('l'))), linger()),
    [cache.name],
  )
  t.true(await holder.hear())
  holder.signal('SIGSTOP')
  for (let index = 0; index < 50_000; index++) cache.set(`${index}`, Buffer.alloc(300))
  cache.clear()
  t.deepEqual([cache.tryLock('l'), cache.size], [undefined, 0])
})

test('processes that keep taking one lock never overlap, and each gets its turns', async (t) => {
  const work = async (name) => {
    const cache = SharedCache.open(name)
    const step = async () => {
      const count = Number(cache.get('count') ?? 0)
      await new Promise(setImmediate)
      cache.set('count', `${count + 1}`)
    }
    let steps = 0
    // Nobody stops until all have had their turns, so one that starves would keep this from ending.
    for (; Number(cache.get('content') ?? 0) < 3; await cache.lock('l', step))
      if (++steps === 200) cache.increment('content')
    return steps
  }
  const cache = scratchCache(t)
  const steps = await Promise.all([0, 1, 2].map(() => inProcess(t, work, [cache.name]).result()))
  t.is(Number(cache.get('count')), steps[0] + steps[1] + steps[2])
})

test('a lock goes to its callers in order, is let go after a throw, and a wait can be given up', async (t) => {
  const [cache, order, controller] = [scratchCache(t), [], new AbortController()]
  const other = closing(t, SharedCache.open(cache.name))
  const held = cache.tryLock('l')
  t.deepEqual([cache.tryLock('l'), other.tryLock('l')], [undefined, undefined])
  const calls = [
    cache.lock('l', () => order.push(1)),
    cache.lock('l', t.fail, { signal: controller.signal }),
    cache.lock('l', () => Promise.reject(order.push(2))),
    other.lock('l', t.fail),
    cache.lock('l', () => order.push(3)),
  ]
  const outcomes = Promise.allSettled(calls)
  controller.abort('given up')
  other.close()
  held.release()
  held[Symbol.dispose]()
  t.deepEqual(
    (await outcomes).map(({ value, reason }) => value ?? reason.code ?? reason),
    [1, 'given up', 2, 'ERR_CLOSED', 3],
  )
  t.truthy(cache.tryLock('l'))
  cache.close()
  t.truthy(closing(t, SharedCache.open(cache.name)).tryLock('l'))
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

test('close() keeps a lock until its work has ended, and lets go of the others', async (t) => {
  const cache = scratchCache(t)
  const other = closing(t, SharedCache.open(cache.name))
  cache.tryLock('leader')
  const outcome = await cache.lock('job', async () => {
    cache.close()
    await sleep(1)
    t.throws(() => cache.get('key'), { code: 'ERR_CLOSED' })
    t.falsy(other.tryLock('job'))
    t.truthy(other.tryLock('leader'))
    return 'done'
  })
  t.is(outcome, 'done')
  t.truthy(other.tryLock('job'))
  other.close()
  t.false(SharedCache.remove(cache.name), 'the last to leave has removed it')
})
