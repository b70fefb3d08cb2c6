// request and serve, alike in an arena and in Redis.

import { once } from 'node:events'

import { gate, linger, MIB, openArena, patterned, sleep, tellParent } from '../support/common.mjs'
import { JSON_VALUES, numbers, onBoth, untilClosed } from '../support/messaging.mjs'
import { inProcess } from '../support/processes.mjs'

onBoth(
  'each of 10,000 requests at once gets its own result from other processes',
  async (t, { arena, place }) => {
    const serve = async (at) => {
      const handle = async (number) => (number % 100 === 0 && (await sleep(1)), { doubled: 2 * number })
      await (await openArena(at)).channel('c', { valueEncoding: 'json' }).serve(handle, { concurrency: 16 })
    }
    const [channel, servers] = [
      arena.channel('c', JSON_VALUES),
      [1, 2].map(() => inProcess(t, serve, [place])),
    ]
    const results = await Promise.all(numbers(10_000).map((number) => channel.request(number)))
    t.true(results.every(({ doubled }, number) => doubled === 2 * number))
    channel.end()
    await Promise.all(servers.map((server) => server.result()))
    await t.throwsAsync(channel.request(1), { code: 'ERR_CLOSED' })
  },
)

onBoth('a result may be empty, large, the lent request itself, or nothing', async (t, { arena }) => {
  const channel = arena.channel('c')
  untilClosed(channel.serve((bytes) => (bytes.length === 1 ? undefined : bytes), { reuse: true }))
  for (const size of [0, 300, 5 * MIB])
    t.true((await channel.request(patterned(size))).equals(patterned(size)))
  t.is(await channel.request('x'), undefined)
})

onBoth("a handler's error reaches the caller, and nothing is tried again", async (t, { arena }) => {
  const [channel, seen] = [arena.channel('c', JSON_VALUES), []]
  const thrown = Object.assign(new RangeError('too far'), { code: 'E_FAR' })
  const handlers = {
    error: () => Promise.reject(thrown),
    text: () => Promise.reject('plain'),
    bigint: () => 1n,
  }
  untilClosed(channel.serve((name) => (seen.push(name), handlers[name]())))
  const { name, message, code, stack } = await t.throwsAsync(channel.request('error'))
  t.deepEqual([name, message, code, stack], ['RangeError', 'too far', 'E_FAR', thrown.stack])
  await t.throwsAsync(channel.request('text'), { message: 'plain' })
  await t.throwsAsync(channel.request('bigint'), { message: /BigInt|JSON/ })
  t.deepEqual(seen, ['error', 'text', 'bigint'])
})

onBoth(
  'consume answers a request with undefined, and serve handles a plain message',
  async (t, { arena }) => {
    const [consumed, served, seen] = [arena.channel('consumed'), arena.channel('served'), gate()]
    untilClosed(consumed.consume(() => 'ignored'))
    untilClosed(
      served.serve((message, { attempt }) => (attempt === 1 ? Promise.reject() : seen.resolve(`${message}`))),
    )
    t.is(await consumed.request('x'), undefined)
    await served.send('plain')
    t.is(await seen, 'plain')
  },
)

onBoth(
  'a request never starts once its caller has timed out, aborted, closed or died',
  async (t, { arena, open, place }) => {
    const call = async (at) => {
      const channel = (await openArena(at)).channel('c')
      await Promise.race([channel.request('died'), channel.send('plain')])
      tellParent('sent')
      await linger()
    }
    const [channel, closer, stopper, seen] = [arena.channel('c'), await open(), new AbortController(), []]
    const caller = inProcess(t, call, [place])
    await caller.hear()
    await caller.kill()
    const aborted = t.throwsAsync(channel.request('aborted', { signal: stopper.signal }), {
      message: 'enough',
    })
    const closed = t.throwsAsync(closer.channel('c').request('closed'), { code: 'ERR_CLOSED' })
    // Also long enough for Redis to miss the dead one's heartbeat.
    const timeoutMs = (place.redis?.heartbeatTimeoutMs ?? 0) + 50
    await t.throwsAsync(channel.request('timed out', { timeoutMs }), { code: 'ERR_TIMEOUT' })
    stopper.abort(new Error('enough'))
    await Promise.all([closer.close(), aborted, closed])
    untilClosed(channel.serve((request) => void seen.push(`${request}`)))
    await channel.request('wanted')
    t.deepEqual(seen, ['plain', 'wanted'])
  },
)

onBoth("a running handler's signal aborts when its caller gives up", async (t, { arena, open }) => {
  const [stopper, noticed] = [new AbortController(), gate()]
  const handle = async (_, { signal }) => (
    stopper.abort(),
    await once(signal, 'abort'),
    noticed.resolve(signal.reason)
  )
  untilClosed((await open()).channel('c').serve(handle))
  await t.throwsAsync(arena.channel('c').request('x', { signal: stopper.signal }), {
    any: true,
    name: 'AbortError',
  })
  t.regex((await noticed).message, /caller has stopped waiting/)
})

onBoth("a dead server's request goes to another, up to maxAttempts", async (t, { arena, place }) => {
  const die = async (at) =>
    (await openArena(at)).channel('c').serve(() => process.kill(process.pid, 'SIGKILL'))
  const channel = arena.channel('c', JSON_VALUES)
  const asked = [channel.request('twice').catch(({ code }) => code)]
  for (const _ of [1, 2]) t.is(await inProcess(t, die, [place]).ended, 'SIGKILL')
  const stopper = new AbortController()
  const serving = channel.serve((_, { attempt }) => attempt, { maxAttempts: 2, signal: stopper.signal })
  await asked[0]
  stopper.abort()
  await serving.catch(() => {})
  asked.push(channel.request('once'))
  await inProcess(t, die, [place]).ended
  untilClosed(channel.serve((_, { attempt }) => attempt, { maxAttempts: 2 }))
  t.deepEqual(await Promise.all(asked), ['ERR_CLOSED', 2])
})

onBoth(
  'a caller that is stopped holds up no server, and has its replies when it goes on',
  async (t, { arena, place }) => {
    const call = async (at) => {
      const channel = (
        await openArena({ ...at, redis: at.redis && { ...at.redis, heartbeatTimeoutMs: 60_000 } })
      ).channel('c')
      const replies = Array.from({ length: 2000 }, (_, number) => channel.request(`${number}`))
      await channel.send('last')
      tellParent('sent')
      return (await Promise.all(replies)).every((reply, number) => `${reply}` === `${number}`)
    }
    const [channel, caller] = [arena.channel('c'), inProcess(t, call, [place])]
    await caller.hear()
    await caller.stop()
    untilClosed(channel.serve((request) => request))
    t.is(`${await channel.request('mine')}`, 'mine')
    caller.signal('SIGCONT')
    t.true(await caller.result())
  },
)

onBoth('a handler can make requests of its own, however many wait for it', async (t, { arena }) => {
  const [outer, inner] = ['outer', 'inner'].map((name) => arena.channel(name, JSON_VALUES))
  const results = Promise.all(numbers(4100).map((number) => outer.request(number)))
  untilClosed(inner.serve((number) => number + 1))
  untilClosed(outer.serve(async (number) => 10 * (await inner.request(number)), { concurrency: 200 }))
  t.true((await results).every((result, number) => result === 10 * (number + 1)))
})

onBoth('a request is rejected once another opener has removed its channel', async (t, { arena, open }) => {
  const asked = t.throwsAsync(arena.channel('c').request('x'), { code: 'ERR_CLOSED', message: /removed/ })
  await arena.channel('c').send('behind it')
  await (await open()).removeChannel('c')
  await asked
})
