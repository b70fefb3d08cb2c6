// send and consume, alike in an arena and in Redis.

import { once } from 'node:events'

import { gate, KIB, linger, MIB, openArena, patterned, tellParent, until } from '../support/common.mjs'
import { JSON_VALUES, numbers, onBoth } from '../support/messaging.mjs'
import { inProcess } from '../support/processes.mjs'

onBoth(
  'messages arrive once and in order, through a channel that is often full',
  async (t, { arena, open }) => {
    const [channel, seen] = [arena.channel('c', { ...JSON_VALUES, capacity: 64 }), []]
    const consumed = (await open()).channel('c', JSON_VALUES).consume((number) => seen.push(number))
    await channel.sendMany(numbers(1500))
    await Promise.all(numbers(1500).map((number) => channel.send(1500 + number)))
    channel.end()
    await consumed
    t.deepEqual(seen, numbers(3000))
    await t.throwsAsync(channel.send(0), { code: 'ERR_CLOSED' })
  },
)

onBoth('bytes are taken during the call, at any size', async (t, { arena }) => {
  const [channel, sizes, seen] = [arena.channel('c'), [0, 1, 70 * KIB, 3 * MIB], []]
  const messages = sizes.map((size) => patterned(size))
  const sent = messages.map((message) => channel.send(message))
  for (const message of messages) message.fill(0)
  await Promise.all(sent)
  channel.end()
  await channel.consume((message) => seen.push(message))
  t.true(seen.length === 4 && seen.every((message, index) => message.equals(patterned(sizes[index]))))
})

onBoth('a send to a full channel times out, and counts what went', async (t, { arena }) => {
  const channel = arena.channel('c', { capacity: 4 })
  const error = await t.throwsAsync(channel.sendMany([...'abcdef'], { timeoutMs: 500 }))
  t.deepEqual([error.code, error.sent], ['ERR_TIMEOUT', 4])
  const large = arena.channel('large', { capacity: 4 })
  const [messages, seen] = [numbers(6).map((seed) => patterned(9 * KIB, seed)), []]
  t.is((await t.throwsAsync(large.sendMany(messages, { timeoutMs: 500 }))).sent, 4)
  large.end()
  await large.consume((message) => seen.push(message))
  t.deepEqual(seen, messages.slice(0, 4))
  await t.throwsAsync(channel.send({}), { code: 'ERR_INVALID_ARG_TYPE' })
  await t.throwsAsync(channel.send('x', { timeout: 1 }), { code: 'ERR_INVALID_ARG_VALUE' })
})

onBoth(
  'a handler that throws is tried again after its delay, and onDead gets the message',
  async (t, { arena }) => {
    const [channel, seen, dead] = [arena.channel('c', JSON_VALUES), [], []]
    await channel.sendMany(['bad', 'good'])
    channel.end()
    const handle = (job, { attempt }) => {
      seen.push(`${job} ${attempt}`)
      if (job === 'bad') throw new Error('no')
    }
    const onDead = (job, { attempt, error }) => dead.push([job, attempt, error.message])
    await channel.consume(handle, { maxAttempts: 3, retryDelayMs: 300, onDead })
    t.deepEqual([seen, dead], [['bad 1', 'good 1', 'bad 2', 'bad 3'], [['bad', 3, 'no']]])
  },
)

onBoth(
  "a killed consumer's message goes to another, and a live one keeps its own",
  async (t, { arena, place }) => {
    const hold = async (at) =>
      (await openArena(at)).channel('c').consume((job) => (tellParent(`${job}`), linger()))
    const [channel, seen, holders] = [arena.channel('c'), [], []]
    for (const job of ['first', 'second']) {
      await channel.send(job)
      holders.push(inProcess(t, hold, [place]))
      t.is(await holders.at(-1).hear(), job)
    }
    channel.end()
    const consumed = channel.consume((job, { attempt }) => seen.push(`${job} ${attempt}`))
    await holders[1].kill()
    await until(() => seen.length > 0)
    t.deepEqual(seen, ['second 2'])
    await holders[0].kill()
    await consumed
    t.deepEqual(seen, ['second 2', 'first 2'])
  },
)

onBoth(
  'a message that kills its consumers ends in onDead, and its neighbours are done',
  async (t, { arena, place }) => {
    const work = async (at) => {
      const [channel, dead] = [(await openArena(at)).channel('c', { valueEncoding: 'json' }), []]
      const handle = (job) => job === 40 && process.kill(process.pid, 'SIGKILL')
      await channel.consume(handle, { maxAttempts: 2, onDead: (job) => dead.push(job) })
      return dead
    }
    const channel = arena.channel('c', JSON_VALUES)
    await channel.sendMany(numbers(80))
    await channel.end()
    for (const _ of [1, 2]) t.is(await inProcess(t, work, [place]).ended, 'SIGKILL')
    t.deepEqual(await inProcess(t, work, [place]).result(), [40])
  },
)

onBoth('an abort uses up no attempt, of the running message or of those behind it', async (t, { arena }) => {
  const [channel, stopper, seen] = [arena.channel('c', JSON_VALUES), new AbortController(), []]
  await channel.sendMany(numbers(100))
  channel.end()
  const stall = async (job, { signal }) => {
    if (job < 50) return
    setImmediate(() => stopper.abort())
    await once(signal, 'abort')
    throw signal.reason
  }
  await t.throwsAsync(channel.consume(stall, { signal: stopper.signal }), { any: true, name: 'AbortError' })
  await channel.consume((job, { attempt }) => seen.push([job, attempt]))
  t.deepEqual(
    seen,
    numbers(50).map((number) => [50 + number, 1]),
  )
})

onBoth('a slow handler keeps no other message from an idle consumer', async (t, { arena, open }) => {
  const [channel, stalled, rest] = [arena.channel('c', JSON_VALUES), gate(), gate()]
  let count = 0
  const handle = (job) => (job === 40 ? (stalled.resolve(), rest) : ++count === 99 && rest.resolve())
  await channel.sendMany(numbers(100))
  channel.end()
  const first = channel.consume(handle)
  await stalled
  const other = await open()
  await Promise.all([first, other.channel('c', JSON_VALUES).consume(handle)])
  t.is(count, 99)
})

onBoth('a close rejects what waits, and gives back what is held', async (t, { arena, open }) => {
  const [other, started, seen] = [await open(), gate(), []]
  await arena.channel('c').send('job')
  const waits = [
    other.channel('c').consume(() => (started.resolve(), gate())),
    other.channel('full', { capacity: 2 }).sendMany([...'abc']),
    other.channel('unserved').request('x'),
    other.topic('t').subscribe().next(),
  ].map((wait) => t.throwsAsync(wait, { code: 'ERR_CLOSED' }))
  await started
  await other.close()
  await Promise.all(waits)
  t.throws(() => other.channel('c'), { code: 'ERR_CLOSED' })
  arena.channel('c').end()
  await arena.channel('c').consume((job, { attempt }) => seen.push(`${job} ${attempt}`))
  t.deepEqual(seen, ['job 2'])
})

onBoth(
  'a process ends by itself, once calls that it has not awaited are done',
  async (t, { arena, place }) => {
    const produce = async (at) => {
      const channel = (await openArena(at)).channel('c')
      void channel.send('job')
      channel.end()
    }
    const seen = []
    await inProcess(t, produce, [place]).result()
    await arena.channel('c').consume((job) => seen.push(`${job}`))
    t.deepEqual(seen, ['job'])
    t.true(await arena.removeChannel('c'))
    await t.notThrowsAsync(arena.channel('c').send('afresh'))
  },
)
