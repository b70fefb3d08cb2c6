// publish and subscribe, alike in an arena and in Redis.

import { firstOf, hearParent, KIB, MIB, openArena, patterned, tellParent } from '../support/common.mjs'
import { JSON_VALUES, numbers, onBoth } from '../support/messaging.mjs'
import { inProcess } from '../support/processes.mjs'

onBoth(
  "bursts from three processes reach them all whole, in one order that keeps each one's",
  async (t, { place }) => {
    const takePart = async (at, self) => {
      const arena = await openArena(at)
      const topic = arena.topic('t', { valueEncoding: 'json', maxWaitMs: 30_000 })
      const heard = firstOf(topic.subscribe(), 60_000)
      // In Redis, a subscription holds once its opener has published.
      await arena.topic('other').publish('')
      tellParent('subscribed')
      await hearParent()
      await topic.publishMany(Array.from({ length: 19_000 }, (_, index) => [self, index]))
      for (let index = 19_000; index < 20_000; index++) await topic.publish([self, index])
      return JSON.stringify(await heard)
    }
    const members = numbers(3).map((self) => inProcess(t, takePart, [place, self]))
    await Promise.all(members.map((member) => member.hear()))
    for (const member of members) member.tell('go')
    const [order, ...others] = await Promise.all(members.map((member) => member.result()))
    const next = [0, 0, 0]
    t.true(others.every((other) => other === order))
    t.true(JSON.parse(order).every(([self, index]) => index === next[self]++))
  },
)

onBoth(
  'a subscription gets what is published after it, at any size, and owns its Buffers',
  async (t, { arena }) => {
    const [topic, sizes] = [arena.topic('t', { maxBytes: 64 * KIB, maxWaitMs: Infinity }), [0, 5, 3 * MIB, 9]]
    await topic.publish('dropped')
    const check = async (subscription) => {
      let index = 0
      for await (const message of subscription) {
        t.true(message.equals(patterned(sizes[index])))
        message.fill(0)
        if (++index === sizes.length) break
      }
    }
    const checked = [false, false, true].map((reuse) => check(topic.subscribe({ reuse })))
    await Promise.all([topic.publishMany(sizes.map((size) => patterned(size))), ...checked])
  },
)

onBoth('a subscription that reads nothing is passed over, and told its exact count', async (t, { arena }) => {
  const [topic, events] = [arena.topic('t', { ...JSON_VALUES, maxBytes: 4 * KIB, maxWaitMs: 200 }), []]
  const slow = topic.subscribe({ onMissed: (count) => events.push({ missed: count }) })
  const quick = topic.subscribe()
  let sent = 0
  for (const end = performance.now() + 600; sent < 3000 || performance.now() < end; sent++) {
    await topic.publish([sent, 'x'.repeat(100)])
    if ((await quick.next()).value[0] !== sent) t.fail('the quick one has missed a message')
  }
  for await (const [number] of slow) if (events.push(number) && number === sent - 1) break
  const [{ missed }, ...read] = events
  t.deepEqual(read, numbers(sent).slice(missed))
  t.true(read.length < 100)
})

onBoth(
  'a subscription ends by its signal, its disposal, or a message that does not decode',
  async (t, { arena }) => {
    const [topic, stopper] = [arena.topic('t', JSON_VALUES), new AbortController()]
    const [aborted, disposed, broken] = [stopper, {}, {}].map(({ signal }) => topic.subscribe({ signal }))
    const steps = [aborted.next().catch(({ message }) => message), disposed.next()]
    stopper.abort(new Error('enough'))
    disposed[Symbol.dispose]()
    t.deepEqual(await Promise.all(steps), ['enough', { value: undefined, done: true }])
    await arena.topic('t').publish('{')
    await t.throwsAsync(broken.next(), { code: 'ERR_ENCODING' })
    t.true((await broken.next()).done)
    t.throws(() => topic.subscribe({ onMiss() {} }), { code: 'ERR_INVALID_ARG_VALUE' })
    await topic.close()
    await t.throwsAsync(topic.publish(1), { code: 'ERR_CLOSED' })
  },
)
