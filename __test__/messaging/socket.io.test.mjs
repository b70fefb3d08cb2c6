// Real socket.io servers and clients on loopback. Each test runs on the Redis adapter too, as the standard.

import { createServer } from 'node:http'

import test from 'ava'
import { SharedArena } from 'bytekeel'
import { createAdapter } from 'bytekeel/socket.io'
import { Server } from 'socket.io'
import { io as connect } from 'socket.io-client'

import { gate, KIB, patterned, tellParent } from '../support/common.mjs'
import { numbers } from '../support/messaging.mjs'
import { inProcess } from '../support/processes.mjs'
import { closing, scratchName } from '../support/scratch.mjs'
import { redisServer, redisTest } from '../support/servers.mjs'
import { startSocketServer } from '../support/socket-server.mjs'

const next = (emitter, event) => new Promise((resolve) => emitter.once(event, (...values) => resolve(values)))

async function join(t, { port }, namespace = '/') {
  const client = connect(`http://127.0.0.1:${port}${namespace}`, {
    transports: ['websocket'],
    reconnection: false,
    forceNew: true,
  })
  t.teardown(() => client.close())
  await next(client, 'connect')
  return client
}

/** Three servers, with a client each. */
async function cluster(t, place) {
  const servers = await Promise.all(numbers(3).map(() => startSocketServer(place)))
  t.teardown(() => Promise.all(servers.map(({ close }) => close())))
  const clients = await Promise.all(servers.map((server) => join(t, server)))
  const heard = clients.map(() => [])
  clients.forEach((client, index) => client.on('news', (...values) => heard[index].push(...values)))
  /** What each client has heard, once all that this server has sent is in. */
  const settle = async ({ io }) => {
    await Promise.all([...clients.map((client) => next(client, 'end')), io.emit('end')])
    return heard.map((values) => values.splice(0))
  }
  return { servers, clients, settle, place, io: servers[0].io }
}

function onBoth(title, body, topicOptions) {
  test.serial(`bytekeel: ${title}`, async (t) => {
    const name = scratchName(t)
    if (topicOptions) closing(t, SharedArena.open(name)).topic('socket.io', topicOptions)
    await body(t, await cluster(t, { name }))
  })
  redisTest.serial(`Redis: ${title}`, async (t) =>
    body(t, await cluster(t, { redis: (await redisServer(t)).path })),
  )
}

onBoth(
  'broadcasts reach all, a room, all but a room, or one server, in order',
  async (t, { io, servers, clients, settle }) => {
    servers[1].io.in(clients[1].id).local.socketsJoin('room')
    io.emit('news', 'all')
    io.to('room').emit('news', 'room')
    io.except('room').emit('news', 'rest')
    io.to(clients[2].id).emit('news', 'one')
    io.local.emit('news', 'local')
    const [first, ...others] = await settle(servers[0])
    t.deepEqual(
      [first.toSorted(), ...others],
      [
        ['all', 'local', 'rest'],
        ['all', 'room'],
        ['all', 'rest', 'one'],
      ],
    )
    for (const number of numbers(5000)) io.emit('news', number)
    t.deepEqual(
      await settle(servers[0]),
      numbers(3).map(() => numbers(5000)),
    )
  },
  // The burst is more than the topic holds, and a slow machine needs over the default second to catch up.
  { maxWaitMs: Infinity },
)

onBoth('binary data and JSON arrive as they do from one server', async (t, { io, servers, settle }) => {
  const [bytes, when] = [patterned(300 * KIB), new Date(0)]
  io.emit(
    'news',
    bytes,
    { deep: [1, { small: Buffer.from('ab') }], when, own: { toJSON: () => 'own' } },
    'é',
    null,
  )
  const [local, ...remote] = await settle(servers[0])
  t.true(local[0].equals(bytes) && remote.every((values) => values[0].equals(bytes)))
  t.deepEqual(
    remote.map((values) => values.slice(1)),
    [local.slice(1), local.slice(1)],
  )
})

onBoth(
  "a broadcast gathers every client's acknowledgement, or times out with those that came",
  async (t, { io, clients }) => {
    clients.forEach((client, index) =>
      client.on('ask', (skipped, ack) => index === skipped || ack(index === 2 ? Buffer.from('2') : index)),
    )
    const answers = await io.timeout(20_000).emitWithAck('ask', -1)
    t.deepEqual([answers.map(String).toSorted(), answers.some(Buffer.isBuffer)], [['0', '1', '2'], true])
    t.deepEqual(await io.to('nobody').timeout(20_000).emitWithAck('ask', -1), [])
    const { responses } = await t.throwsAsync(io.timeout(1000).emitWithAck('ask', 2))
    t.deepEqual(responses.toSorted(), [0, 1])
  },
)

onBoth(
  'sockets of other servers can be fetched, moved among rooms and disconnected',
  async (t, { io, servers, clients }) => {
    servers[2].io.sockets.sockets.get(clients[2].id).data = { user: 'someone' }
    t.deepEqual(
      (await io.fetchSockets()).map(({ id }) => id).toSorted(),
      clients.map(({ id }) => id).toSorted(),
    )
    const inRoom = async () => (await io.in('room').fetchSockets()).map(({ data }) => data)
    const [remote] = await io.in(clients[2].id).fetchSockets()
    remote.join('room')
    t.deepEqual(await inRoom(), [{ user: 'someone' }])
    io.socketsLeave('room')
    t.deepEqual(await inRoom(), [])
    io.in(clients[1].id).disconnectSockets()
    t.is((await next(clients[1], 'disconnect'))[0], 'io server disconnect')
  },
)

onBoth('serverSideEmit reaches the other servers, and gathers their answers', async (t, { io, servers }) => {
  io.on('ping', () => t.fail('its own'))
  const heard = servers.slice(1).map((server) => next(server.io, 'hello'))
  servers.slice(1).forEach((server, index) => server.io.on('ping', (base, ack) => ack(base + index)))
  io.serverSideEmit('hello', 1, { a: 2 })
  t.deepEqual(await Promise.all(heard), [
    [1, { a: 2 }],
    [1, { a: 2 }],
  ])
  t.deepEqual((await io.serverSideEmitWithAck('ping', 10)).toSorted(), [10, 11])
  await servers[2].close()
  t.deepEqual(await io.serverSideEmitWithAck('ping', 10), [10])
})

onBoth(
  'a namespace is apart from the others, and no call waits for a server that lacks it',
  async (t, { io, servers, settle }) => {
    const [own, other] = [io.of('/some'), servers[1].io.of('/some')]
    const client = await join(t, servers[1], '/some')
    client.on('news', (_, ack) => ack('heard'))
    other.on('ping', (ack) => ack('pong'))
    t.deepEqual(await own.timeout(20_000).emitWithAck('news', 1), ['heard'])
    t.deepEqual([(await own.fetchSockets()).length, await own.serverSideEmitWithAck('ping')], [1, ['pong']])
    t.deepEqual(await settle(servers[0]), [[], [], []])
  },
)

test.serial(
  'a server that has just started sees the others at once, and its close waits for their answers',
  async (t) => {
    const { place } = await cluster(t, { name: scratchName(t) })
    const io = new Server(createServer(), { adapter: createAdapter(place.name) })
    const [sockets] = await Promise.all([io.fetchSockets(), io.close()])
    t.is(sockets.length, 3)
    await t.throwsAsync(io.fetchSockets(), { code: 'ERR_CLOSED' })
  },
)

test.serial('an instance that is killed, before a call or during it, makes no call time out', async (t) => {
  const { io, servers, clients, place } = await cluster(t, { name: scratchName(t) })
  const run = async (at) => {
    const { port } = await (await import('./socket-server.mjs')).startSocketServer(at)
    tellParent({ port })
  }
  const [victim, asked] = [inProcess(t, run, [place]), gate()]
  const doomed = await victim.hear()
  const [silent, quick] = [await join(t, doomed), await join(t, doomed)]
  for (const client of [...clients, quick]) client.on('ask', (ack) => ack('yes'))
  silent.on('ask', asked.resolve)
  for (const server of servers) server.io.on('ping', (ack) => ack('pong'))
  const ask = () => [
    io.timeout(30_000).emitWithAck('ask'),
    io.serverSideEmitWithAck('ping'),
    io.fetchSockets(),
  ]
  const acks = io.timeout(30_000).emitWithAck('ask')
  await asked
  await victim.stop()
  const during = ask()
  await victim.kill()
  t.true([3, 4].includes((await acks).length))
  for (const calls of [during, ask()])
    t.deepEqual(
      (await Promise.all(calls)).map(({ length }) => length),
      [3, 2, 3],
    )
})

test.serial(
  'a process ends once its server is closed, and a listener that throws stops nothing',
  async (t) => {
    const { io, place } = await cluster(t, { name: scratchName(t) })
    const run = async (at) => {
      const server = await (await import('./socket-server.mjs')).startSocketServer(at)
      const errors = []
      process
        .removeAllListeners('uncaughtExceptionMonitor')
        .on('uncaughtException', ({ message }) => errors.push(message))
      server.io.on('fail', () => assert.fail('in a listener'))
      tellParent('ready')
      await new Promise((resolve) => server.io.on('stop', resolve))
      await server.close()
      return errors
    }
    const child = inProcess(t, run, [place])
    await child.hear()
    for (const event of ['fail', 'stop']) io.serverSideEmit(event)
    t.deepEqual(await child.result(), ['in a listener'])
  },
)
