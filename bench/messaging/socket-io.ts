// Four socket.io instances, each with one client. All broadcast, and a round ends when every client has had everything.

import assert from 'node:assert/strict'
import cluster, { type Worker } from 'node:cluster'
import { once } from 'node:events'
import { createServer } from 'node:http'
import type { AddressInfo } from 'node:net'
import { setImmediate as nextTurn } from 'node:timers/promises'

import { createClient } from '@redis/client'
import { createAdapter as clusterAdapter, setupPrimary } from '@socket.io/cluster-adapter'
import { createAdapter as redisAdapter } from '@socket.io/redis-adapter'
import { createAdapter } from 'bytekeel/socket.io'
import { Server, type ServerOptions } from 'socket.io'
import { io as connect } from 'socket.io-client'

import { connect as connectToRedis, startRedis } from '../arena/transports/redis'
import { end, run, serve, start } from '../children'
import type { Rates } from '../contest'
import type { Context } from '../context'
import { printRates } from '../report'
import { type Entrant, takeTurns } from './rounds'

const INSTANCES = 4
const PEERS = ['cluster adapter', 'Redis adapter']
const PAYLOAD = { user: 'someone', text: 'x'.repeat(200), at: 1_700_000_000_000 }

export async function socketIo({ scorecard, rounds, folder }: Context): Promise<void> {
  const redis =
    startRedis(folder, '--client-output-buffer-limit', 'pubsub 0 0 0') ?? assert.fail('needs redis-server')
  ;(await connectToRedis(redis.address)).close()
  const columns: Record<string, Rates> = {}
  for (const audience of ['every client', 'one client']) {
    const openers = ['bytekeel', ...PEERS].map((name: string): [string, () => Promise<Entrant>] => [
      name,
      (): Promise<Entrant> => open(name, audience, redis.address),
    ])
    const rates = (columns[`to ${audience}`] = await takeTurns(rounds, Object.fromEntries(openers)))
    for (const peer of PEERS)
      scorecard.compare(`socket.io, to ${audience}: bytekeel / ${peer}`, rates.bytekeel, rates[peer], {
        atLeast: 1,
      })
  }
  await redis.stop()
  printRates('socket.io, four instances', 'broadcasts a second', columns)
}

/** Each contestant has a primary of its own, which the cluster adapter needs. */
async function open(adapter: string, audience: string, redis: string): Promise<Entrant> {
  const primary = await start(__filename, adapter, audience, redis)
  return {
    run: (count: number): Promise<unknown> => run(primary, Math.ceil(count / INSTANCES)),
    close: (): Promise<void> => end(primary),
  }
}

async function lead(adapter: string): Promise<void> {
  if (adapter === 'cluster adapter') setupPrimary()
  cluster.setupPrimary({ serialization: 'advanced' })
  const workers = Array.from({ length: INSTANCES }, (_: unknown, place: number): Worker =>
    cluster.fork({ PLACE: place }),
  )
  const allAnswer = (): Promise<unknown> => Promise.all(workers.map(answerOf))
  await allAnswer()
  process.on('disconnect', (): void => workers.forEach((worker: Worker): unknown => worker.send(0)))
  serve(
    (count: number): Promise<unknown> => (
      workers.forEach((worker: Worker): unknown => worker.send(count)),
      allAnswer()
    ),
  )
}

function answerOf(worker: Worker): Promise<void> {
  return new Promise((resolve: () => void): void => {
    const hear = (message: unknown): unknown => message === 'done' && (worker.off('message', hear), resolve())
    worker.on('message', hear)
  })
}

async function adapterNamed(name: string, path: string): Promise<ServerOptions['adapter']> {
  if (name !== 'Redis adapter')
    return name === 'bytekeel' ? createAdapter(`bench${process.ppid}`) : clusterAdapter()
  const newClient = (): Promise<unknown> => createClient({ socket: { path, tls: false } }).connect()
  return redisAdapter(await newClient(), await newClient())
}

async function work(adapter: string, audience: string, redis: string): Promise<void> {
  const [http, place] = [
    createServer().listen({ port: 0, host: '127.0.0.1', exclusive: true }),
    Number(process.env.PLACE),
  ]
  await once(http, 'listening')
  const io = new Server(http, { adapter: await adapterNamed(adapter, redis) })
  const client = connect(`http://127.0.0.1:${(http.address() as AddressInfo).port}`, {
    transports: ['websocket'],
  })
  await new Promise<void>((resolve: () => void): unknown => client.once('connect', resolve))
  io.local.socketsJoin(`${place}`)
  const [rooms, each] = audience === 'one client' ? [[`${(place + 1) % INSTANCES}`], 1] : [[], INSTANCES]
  let owed = 0
  client.on(
    'news',
    ({ at }: typeof PAYLOAD): unknown => (assert(at === PAYLOAD.at), --owed === 0 && process.send?.('done')),
  )
  process.on('message', async (count: unknown): Promise<void> => {
    if (typeof count !== 'number') return
    if (count === 0) process.exit()
    if ((owed += each * count) === 0) process.send?.('done')
    for (let index = 1; index <= count; index++)
      if (io.to(rooms).emit('news', PAYLOAD) && index % 100 === 0) await nextTurn()
  })
  process.send?.('done')
}

if (require.main === module)
  void (cluster.isPrimary ? lead : work)(process.argv[2], process.argv[3], process.argv[4])
