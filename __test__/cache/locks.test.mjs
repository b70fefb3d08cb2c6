// `lock` and `tryLock`, within a process and across several.

import test from 'ava'
import { SharedCache } from 'bytekeel'

import { block, hearParent, linger, MIB, sleep, tellParent } from '../support/common.mjs'
import { inProcess, inWorker } from '../support/processes.mjs'
import { closing, scratchCache } from '../support/scratch.mjs'

const UTF8 = { valueEncoding: 'utf8' }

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
  await holder.stop()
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

test.serial('300,000 waiting calls are served in order, and the event loop turns meanwhile', async (t) => {
  const cache = scratchCache(t)
  let [served, servedAtTurn, mostPerTurn] = [0, 0, 0]
  const calls = Array.from({ length: 300_000 }, (_, index) => cache.lock('l', () => served++ === index))
  while (served < calls.length) {
    await new Promise(setImmediate)
    ;[mostPerTurn, servedAtTurn] = [Math.max(mostPerTurn, served - servedAtTurn), served]
  }
  t.true((await Promise.all(calls)).every(Boolean) && mostPerTurn < calls.length / 4)
})

/** Waits for the lock, and notes its place. Between its looks, its event loop is busy for so long. */
async function takeInTurn(name, busyMs) {
  const cache = SharedCache.open(name)
  tellParent('ready')
  await hearParent()
  const place = cache.lock('l', () => cache.increment('places'))
  tellParent('waiting')
  const load = setInterval(() => block(busyMs), 1)
  return place.finally(() => clearInterval(load))
}

async function waitersFor(t, cache, busyTimes) {
  const waiters = busyTimes.map((busyMs) => inProcess(t, takeInTurn, [cache.name, busyMs]))
  await Promise.all(waiters.map((waiter) => waiter.hear()))
  for (const waiter of waiters) await (waiter.tell('go'), waiter.hear())
  return waiters
}

test.serial('processes get a lock in the order in which they asked, busy or not', async (t) => {
  const cache = scratchCache(t)
  const held = cache.tryLock('l')
  const waiters = await waitersFor(t, cache, [200, 25, 0, 0])
  // Long enough for the busiest to have shown how long it takes.
  await sleep(700)
  held.release()
  const last = await cache.lock('l', () => cache.increment('places'))
  t.deepEqual([...(await Promise.all(waiters.map((waiter) => waiter.result()))), last], [1, 2, 3, 4, 5])
})

test('a waiter that is stopped or dead keeps the lock from nobody, and the stopped one gets it later', async (t) => {
  const cache = scratchCache(t)
  const held = cache.tryLock('l')
  const [stopped, dead, last] = await waitersFor(t, cache, [0, 0, 0])
  await Promise.all([stopped.stop(), dead.kill()])
  held.release()
  t.is(await last.result(), 1)
  stopped.signal('SIGCONT')
  t.is(await stopped.result(), 2)
})

test('a process that has given up leaves the line', async (t) => {
  const giveUp = async (name) => {
    const outcome = await SharedCache.open(name)
      .lock('l', () => {}, { timeoutMs: 1 })
      .catch(({ code }) => code)
    setImmediate(tellParent, outcome)
    await linger()
  }
  const cache = scratchCache(t)
  const held = cache.tryLock('l')
  t.is(await inProcess(t, giveUp, [cache.name]).hear(), 'ERR_TIMEOUT')
  held.release()
  t.truthy(cache.tryLock('l'))
})
