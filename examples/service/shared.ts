// What every process opens. This is the only file that knows whether there is a Redis.

import { join } from 'node:path'

import { createAdapter as createRedisAdapter } from '@socket.io/redis-adapter'
import { type ConnectionOptions, setDefaultBackendFactory } from 'bullmq'
import { AppendLog, PathTree, SharedArena } from 'bytekeel'
import { createBytekeelBackend } from 'bytekeel/bullmq'
import { RateLimitStore } from 'bytekeel/rate-limit'
import { RedisArena, type RedisChannel } from 'bytekeel/redis'
import { SessionStore } from 'bytekeel/session'
import { createAdapter } from 'bytekeel/socket.io'
import { RedisStore as RedisSessions } from 'connect-redis'
import type { Store as Limits } from 'express-rate-limit'
import type { Store as Sessions } from 'express-session'
import { type Logger, pino } from 'pino'
import { type RedisReply, RedisStore as RedisLimits } from 'rate-limit-redis'
import { createClient } from 'redis'
import type { ServerOptions } from 'socket.io'

export interface Photo {
  digest: string
  isPrinted?: boolean
}

export interface Parts {
  sessions: Sessions
  limits: Limits
  uploads: Pick<RedisChannel, 'request' | 'serve'>
  /** BullMQ's. */
  connection: ConnectionOptions
  adapter: ServerOptions['adapter']
}

export const { NAME = 'photos', DATA = '.', REDIS_URL } = process.env

export const photos: PathTree<Photo> = PathTree.openSync(join(DATA, 'photos'), {
  shared: true,
  valueEncoding: 'json',
})

const log = AppendLog.openSync(join(DATA, 'log'), { shared: true })
export const logger: Logger = pino({}, { write: (line: string): void => void log.put(line) })

export async function openParts(): Promise<Parts> {
  return REDIS_URL === undefined ? onThisMachine() : inRedis(REDIS_URL)
}

function onThisMachine(): Parts {
  setDefaultBackendFactory(createBytekeelBackend)
  return {
    sessions: new SessionStore(NAME),
    limits: new RateLimitStore(NAME),
    uploads: SharedArena.open(NAME).channel('uploads'),
    connection: { path: join(DATA, 'jobs') },
    adapter: createAdapter(NAME),
  }
}

async function inRedis(url: string): Promise<Parts> {
  const client = await createClient({ url }).connect()
  return {
    sessions: new RedisSessions({ client }),
    limits: new RedisLimits({
      sendCommand: (...words: string[]): Promise<RedisReply> => client.sendCommand(words),
    }),
    uploads: (await RedisArena.open(NAME, { url })).channel('uploads'),
    connection: { url },
    adapter: createRedisAdapter(client, await client.duplicate().connect()),
  }
}
