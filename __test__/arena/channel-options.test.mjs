// A channel's encoding and its own ttlMs, the list of channels, and what a send that cannot go on is told.

import test from 'ava'
import { SharedArena } from 'bytekeel'

import { KIB, patterned, sleep, until, warningsOf } from '../support/common.mjs'
import { closing, scratchArena, scratchName } from '../support/scratch.mjs'

const VALUES = {
  utf8: ['', 'grüß 🙂', 'é'.repeat(6000), 'x'.repeat(100 * KIB)],
  json: [null, 0, false, '', { list: [1, 'two'] }, { text: '🙂'.repeat(40 * KIB) }],
  v8: [7, null, new Map([[1n, new Date(5)]]), { bytes: patterned(9) }, { bytes: patterned(100 * KIB) }],
}
const RECEIVERS = {
  consume: (channel, seen) => channel.consume((value) => void seen.push(value)),
  async messages(channel, seen) {
    for await (const value of channel.messages()) seen.push(value)
  },
  consumeWithReuse: (channel, seen) => channel.consume((value) => void seen.push(value), { reuse: true }),
  async messagesWithReuse(channel, seen) {
    for await (const value of channel.messages({ reuse: true })) seen.push(value)
  },
  async batchesWithReuse(channel, seen) {
    for await (const batch of channel.batches({ reuse: true })) seen.push(...batch)
  },
  async batches(channel, seen) {
    for await (const batch of channel.batches()) seen.push(...batch)
  },
}

for (const [valueEncoding, values] of Object.entries(VALUES)) {
  test(`${valueEncoding} goes through every call unchanged, and may be kept`, async (t) => {
    const arena = scratchArena(t)
    for (const [name, receive] of Object.entries(RECEIVERS)) {
      const [channel, seen] = [arena.channel(name, { valueEncoding, capacity: 2 }), []]
      t.true(channel.trySend(values[0]))
      const sending = Promise.all([...values.map((value) => channel.send(value)), channel.sendMany(values)])
      await Promise.all([sending.then(() => channel.end()), receive(channel, seen)])
      t.deepEqual(seen, [values[0], ...values, ...values])
    }
  })
}

test('a value that the encoding cannot carry is refused, and nothing is sent', async (t) => {
  const arena = scratchArena(t)
  const channel = arena.channel('c', { valueEncoding: 'json' })
  for (const value of [undefined, 1n, new Date(), { run() {} }]) {
    await t.throwsAsync(channel.send(value), { code: 'ERR_ENCODING' })
    t.like(await t.throwsAsync(channel.sendMany([1, value])), { code: 'ERR_ENCODING', sent: 0 })
  }
  t.throws(() => arena.channel('d', { valueEncoding: 'xml' }), { code: 'ERR_INVALID_ARG_VALUE' })
  t.deepEqual([channel.length, arena.channels()], [0, ['c']])
})

test('a message that does not decode fails its attempt or its step, and costs no other', async (t) => {
  const arena = scratchArena(t)
  const [bytes, channel] = [arena.channel('c'), arena.channel('c', { valueEncoding: 'json' })]
  t.is(channel, arena.channel('c', { valueEncoding: 'json' }))
  await bytes.sendMany(['{', '1', '2', '{', '3', '{', '4'])
  bytes.end()
  const [messages, batches] = [channel.messages(), channel.batches({ maxMessages: 3 })]
  await t.throwsAsync(messages.next(), { code: 'ERR_ENCODING' })
  t.is((await messages.next()).value, 1)
  t.deepEqual((await batches.next()).value, [2, 3])
  await t.throwsAsync(batches.next(), { code: 'ERR_ENCODING' })
  const seen = []
  const onDead = (message, { error }) => seen.push(message, error.code)
  await channel.consume((value) => seen.push(value), { maxAttempts: 2, onDead })
  t.deepEqual(seen, [Buffer.from('{'), 'ERR_ENCODING', 4])
})

test("a channel's own ttlMs holds in place of the arena's, for every opener", async (t) => {
  const [hasty, patient] = [scratchArena(t, { ttlMs: 20 }), scratchArena(t)]
  const [kept, lost] = [hasty.channel('c', { ttlMs: Infinity }), patient.channel('c', { ttlMs: 20 })]
  const others = [hasty, patient].map(({ name }) => closing(t, SharedArena.attach(name)))
  for (const channel of [kept, lost]) await channel.send('job')
  await sleep(300)
  await until(() => (others.forEach((arena) => arena.cleanup()), lost.stats().expired === 1))
  t.is(`${(await kept.messages().next()).value}`, 'job')
})

test.serial(
  'in a persistent arena that was given no ttlMs, a channel keeps its messages for ever',
  async (t) => {
    const ttlOf = async (options) => {
      const arena = closing(t, SharedArena.open(scratchName(t), options))
      arena.channel('c')
      const [warning] = await warningsOf(() => arena.channel('c', { ttlMs: 1 }))
      return warning.match(/exists with ttlMs: (\w+)/)[1]
    }
    t.is(await ttlOf({ persist: true }), 'Infinity')
    t.is(await ttlOf({ persist: true, ttlMs: 30_000 }), '30000')
    t.is(await ttlOf({}), '30000')
  },
)

test('channels() names those that any opener has created, and not removed', (t) => {
  const arena = scratchArena(t)
  const other = closing(t, SharedArena.attach(arena.name))
  t.deepEqual(arena.channels(), [])
  for (const name of ['b', 'ä', 'a']) other.channel(name)
  other.removeChannel('b')
  t.deepEqual(arena.channels(), ['a', 'ä'])
})

test('a send on a channel that has ended is told how to start afresh', async (t) => {
  const arena = scratchArena(t)
  arena.channel('c').end()
  await t.throwsAsync(arena.channel('c').send('job'), { code: 'ERR_CLOSED', message: /removeChannel/ })
  arena.removeChannel('c')
  t.true(arena.channel('c').trySend('job'))
})

test('a send that waits for 10 s while nothing is taken gets one warning, with the cause', async (t) => {
  const arena = scratchArena(t)
  const [stuck, slow] = ['stuck', 'slow'].map((name) => arena.channel(name, { capacity: 1 }))
  const warnings = []
  process.on('warning', ({ code, message }) => code === 'BYTEKEEL_SEND_STALLED' && warnings.push(message))
  await stuck.send('job')
  slow.sendMany(Array(99).fill('job')).catch(() => {})
  slow.consume(() => sleep(500)).catch(() => {})
  const fillOwn = () => stuck.sendMany(['a', 'b'], { timeoutMs: 11_000 })
  const onDead = (_job, { error }) => Promise.reject(error)
  const error = await t.throwsAsync(stuck.consume(fillOwn, { maxAttempts: 1, onDead }), {
    code: 'ERR_TIMEOUT',
  })
  t.is(warnings.length, 1)
  for (const message of [warnings[0], error.message])
    t.regex(message, /"stuck".*1 queued and 1 in flight.*own channel/)
})
