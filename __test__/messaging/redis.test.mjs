// What only a RedisArena meets: a server that is absent, full or restarted.

import { RedisArena } from 'bytekeel/redis'

import {
  firstOf,
  gate,
  hearParent,
  KIB,
  linger,
  MIB,
  openArena,
  tellParent,
  until,
  warningsOf,
} from '../support/common.mjs'
import { JSON_VALUES, numbers, scratchRedisArena, untilClosed } from '../support/messaging.mjs'
import { inProcess } from '../support/processes.mjs'
import { scratchFolder } from '../support/scratch.mjs'
import { redisServer, redisTest } from '../support/servers.mjs'

const test = redisTest.serial
const DURABLE = ['--appendonly', 'yes', '--appendfsync', 'always']

test('an opening fails at once, and says why', async (t) => {
  const { path } = await redisServer(t, '--maxclients', '64')
  const absent = await t.throwsAsync(RedisArena.open('a', { socket: { path: `${scratchFolder(t)}/none` } }))
  t.like(absent, { code: 'ERR_IO', systemCode: 'ENOENT' })
  await t.throwsAsync(RedisArena.open('a', { socket: { path }, username: 'u', password: 'p' }), {
    code: 'ERR_IO',
    message: /WRONGPASS/,
  })
  for (const options of [{}, { url: 'secret' }, { socket: { path }, host: 'x' }])
    await t.throwsAsync(RedisArena.open('a', options), {
      code: 'ERR_INVALID_ARG_VALUE',
      message: /^(?!.*secret)/,
    })
})

test('through restarts of a durable Redis, each job is done and each request answered', async (t) => {
  const { arena, open, server } = await scratchRedisArena(t, ...DURABLE)
  const [jobs, calls, other, done] = [
    arena.channel('jobs', JSON_VALUES),
    arena.channel('calls', JSON_VALUES),
    await open(),
    new Set(),
  ]
  const warnings = await warningsOf(async () => {
    const consumed = other.channel('jobs', JSON_VALUES).consume((job) => done.add(job))
    untilClosed(other.channel('calls', JSON_VALUES).serve((number) => -number))
    for (let number = 1; number <= 300; number++) {
      const pair = Promise.all([calls.request(number), jobs.send(number)])
      if (number % 100 === 50) await server.kill().then(server.start)
      t.is((await pair)[0], -number)
    }
    await Promise.all([jobs.end(), consumed])
  })
  t.is(done.size, 300)
  t.regex(warnings[0], /^BYTEKEEL_REDIS_AWAY/)
})

test('a Redis that restarts empty rejects the requests that it has lost, and all else goes on', async (t) => {
  const { arena, server } = await scratchRedisArena(t)
  const [served, topic] = [arena.channel('served'), arena.topic('t', JSON_VALUES)]
  untilClosed(served.serve((request) => request))
  const [lost, heard] = [arena.channel('unserved').request('x'), firstOf(topic.subscribe(), 2)]
  await Promise.all([served.request('before'), topic.publish(1), arena.channel('unserved').send('behind it')])
  await warningsOf(async () => {
    await server.kill().then(server.start)
    await t.throwsAsync(lost, { code: 'ERR_CLOSED', message: /has lost the request/ })
    t.is(`${await served.request('after')}`, 'after')
    await topic.publish(2)
  })
  t.deepEqual(await heard, [1, 2])
})

test('a subscriber that was disconnected is told how many it has missed', async (t) => {
  const { arena, place, server } = await scratchRedisArena(t)
  const listen = async (at) => {
    const topic = (await openArena(at)).topic('t')
    const subscription = topic.subscribe({ onMissed: tellParent })
    await topic.publish('own')
    for await (const message of subscription) tellParent(`${message}`)
  }
  const listener = inProcess(t, listen, [place], { flags: ['--no-warnings'] })
  t.is(await listener.hear(), 'own')
  await listener.stop()
  server.ask('CLIENT', 'KILL', 'TYPE', 'pubsub')
  await arena.topic('t').publishMany([...'abc'])
  listener.signal('SIGCONT')
  t.is(await listener.hear(), 3)
  await listener.stop()
  await warningsOf(async () => {
    await server.kill().then(server.start)
    await arena.topic('t').publishMany([...'abcde'])
  })
  listener.signal('SIGCONT')
  t.is(await listener.hear(), 5)
})

test('a message that is lost on its way to a live consumer comes again, at no cost of an attempt', async (t) => {
  const { arena, server } = await scratchRedisArena(t)
  const [channel, seen] = [arena.channel('c'), gate()]
  const [stream, group] = ['bytekeel:1:{a}:channel:c', ['bytekeel:1:{a}:channel:c', 'g']]
  untilClosed(channel.consume((job, { attempt }) => seen.resolve(`${job} ${attempt}`)))
  await until(() => /cmd=xreadgroup/.test(server.ask('CLIENT', 'LIST')))
  await warningsOf(async () => {
    const consumer = server.ask('XINFO', 'CONSUMERS', ...group).split('\n')[1]
    server.ask('CLIENT', 'KILL', 'TYPE', 'normal')
    server.ask('XADD', stream, '*', 'm', 'job')
    server.ask('XREADGROUP', 'GROUP', 'g', consumer, 'STREAMS', stream, '>')
    t.is(await seen, 'job 1')
  })
})

test('a dead caller leaves nothing behind, and finished messages take no room', async (t) => {
  const { arena, place, server } = await scratchRedisArena(t)
  const call = async (at) => (await openArena(at)).channel('c').request('x').then(linger)
  const [caller, channel] = [inProcess(t, call, [place]), arena.channel('c')]
  await channel.serve(async () => (await caller.kill(), channel.end(), 'unread'))
  await until(() => !/calls|replies/.test(server.ask('KEYS', '*')))
  t.is(server.ask('XLEN', 'bytekeel:1:{a}:channel:c'), '0')
})

test('a full Redis refuses sends, and consumers still empty it', async (t) => {
  const { arena } = await scratchRedisArena(t, '--maxmemory', '8mb')
  const [channel, message] = [arena.channel('c'), Buffer.alloc(100 * KIB)]
  let { code, sent } = await t.throwsAsync(channel.sendMany(numbers(200).map(() => message)))
  t.is(code, 'ERR_OUT_OF_MEMORY')
  await channel.consume(() => --sent === 0 && channel.end())
  await t.throwsAsync(arena.topic('t').publish(Buffer.alloc(9 * MIB)), { code: 'ERR_DATA_TOO_LARGE' })
})

test('while Redis is away, calls time out and a close is quick', async (t) => {
  const { place, server } = await scratchRedisArena(t)
  const work = async (at) => {
    const arena = await openArena(at)
    const waits = [arena.channel('c').consume(() => {}), arena.topic('t').subscribe().next()].map((wait) =>
      wait.catch(({ code }) => code),
    )
    tellParent('open')
    await hearParent()
    waits.push(
      await arena
        .channel('c')
        .send('x', { timeoutMs: 50 })
        .catch(({ code }) => code),
    )
    await arena.close()
    return Promise.all(waits)
  }
  const child = inProcess(t, work, [place], { flags: ['--no-warnings'] })
  await child.hear()
  await server.kill()
  child.tell('away')
  t.deepEqual(await child.result(), ['ERR_CLOSED', 'ERR_CLOSED', 'ERR_TIMEOUT'])
})
