// What a topic does in shared memory alone. The rest is in ../messaging.

import test from 'ava'
import { SharedArena } from 'bytekeel'

import { firstOf, KIB, linger, MIB, patterned, tellParent, until, warningsOf } from '../support/common.mjs'
import { numbers } from '../support/messaging.mjs'
import { inProcess, namespaceTest, withSharedMemory } from '../support/processes.mjs'
import { closing, scratchArena } from '../support/scratch.mjs'

async function subscribeAndLinger(name) {
  const subscription = SharedArena.attach(name).topic('t').subscribe()
  tellParent('subscribed')
  await linger(subscription)
}

test('a publisher waits for a live subscription, and not for a dead one', async (t) => {
  const arena = scratchArena(t)
  const topic = arena.topic('t', { maxBytes: KIB, maxWaitMs: Infinity })
  const subscriber = inProcess(t, subscribeAndLinger, [arena.name])
  await subscriber.hear()
  await topic.publish(Buffer.alloc(KIB))
  await t.throwsAsync(topic.publish('x', { timeoutMs: 300 }), {
    code: 'ERR_TIMEOUT',
    message: /1 messages behind/,
  })
  const waiting = topic.publishMany(numbers(100).map(() => Buffer.alloc(KIB)))
  await subscriber.kill()
  await waiting
  t.deepEqual(topic.stats(), { subscribers: 0, published: 101, missed: 0 })
})

test('one copy serves all subscriptions, and its memory comes back', async (t) => {
  const arena = scratchArena(t, { decayMs: 0 })
  const topic = arena.topic('t')
  const subscriptions = numbers(20).map(() => topic.subscribe())
  await topic.publish(patterned(MIB))
  t.is(arena.chunks().length, 1)
  for (const subscription of subscriptions) t.true((await subscription.next()).value.equals(patterned(MIB)))
  await until(() => arena.chunks().length === 0)
})

test('a stopped subscriber takes bounded memory, and holds publishers back again once it has caught up', async (t) => {
  const arena = scratchArena(t, { maxChunks: 8 })
  const topic = arena.topic('t', { maxBytes: 128 * KIB, maxWaitMs: 400 })
  const [subscription, messages] = [topic.subscribe(), numbers(1000).map(() => Buffer.alloc(10 * KIB))]
  await topic.publishMany([...messages, 'last'])
  const { missed } = topic.stats()
  let read = 0
  const warnings = await warningsOf(async () => {
    while ((await subscription.next()).value.length > 4) read++
  })
  t.is(read + missed, 1000)
  t.regex(warnings.join(), new RegExp(`^BYTEKEEL_MESSAGES_MISSED .* missed ${missed} of`))
  await t.throwsAsync(topic.publishMany(messages, { timeoutMs: 20 }), { code: 'ERR_TIMEOUT' })
})

test('with maxWaitMs 0, no publisher waits', async (t) => {
  const topic = scratchArena(t).topic('t', { maxBytes: KIB, maxWaitMs: 0 })
  closing(t, topic.subscribe())
  await topic.publishMany(numbers(10_000).map(String), { timeoutMs: 0 })
  t.true(topic.stats().missed > 9000)
})

test('a message outlives ttlMs while a subscription has yet to read it', async (t) => {
  const arena = scratchArena(t, { ttlMs: 1, decayMs: 0 })
  const subscription = arena.topic('t').subscribe()
  await arena.topic('t').publish('kept')
  arena.append(Buffer.alloc(64 * KIB - 16))
  await until(() => (arena.cleanup(), arena.chunks().length === 1))
  t.is(`${(await subscription.next()).value}`, 'kept')
})

test('a full channel does not stop a topic', async (t) => {
  const arena = scratchArena(t, { maxChunks: 8 })
  while (arena.channel('c').trySend(Buffer.alloc(8 * KIB)));
  const heard = firstOf(arena.topic('t').subscribe(), 500)
  await arena.topic('t').publishMany(numbers(500).map(() => Buffer.alloc(4 * KIB)))
  t.is((await heard).length, 500)
})

test('a topic and a channel may share a name, and removeTopic ends subscriptions everywhere', async (t) => {
  const arena = scratchArena(t)
  const listen = async (name) => {
    const subscription = SharedArena.attach(name).topic('t').subscribe()
    tellParent('subscribed')
    return subscription.next()
  }
  const [topic, listener] = [arena.topic('t'), inProcess(t, listen, [arena.name])]
  await Promise.all([arena.channel('t').send('stays'), listener.hear()])
  t.deepEqual([arena.channels(), arena.removeTopic('t'), arena.removeTopic('t')], [['t'], true, false])
  t.true((await listener.result()).done)
  await t.throwsAsync(topic.publish('x'), { code: 'ERR_CLOSED' })
  t.deepEqual([arena.topic('t').stats().published, arena.channel('t').length], [0, 1])
})

namespaceTest('--mount')('a thousand topics fit in a /dev/shm of 64 MB, and all work', async (t) => {
  const useAll = async () => {
    const arena = SharedArena.create('a')
    const topics = Array.from({ length: 1000 }, (_, index) => arena.topic(`t${index}`))
    const heard = topics.map((topic) => firstOf(topic.subscribe(), 20))
    for (let round = 0; round < 20; round++)
      await Promise.all(topics.map((topic, index) => topic.publish(`${index}`.padEnd(KIB))))
    return (await Promise.all(heard)).every((messages, index) =>
      messages.every((message) => Number(message) === index),
    )
  }
  t.true(await inProcess(t, useAll, [], { prefix: withSharedMemory('size=64m') }).result())
})
