// The transports, by the names that the tables show.

import { batches, consumed, copied, messages, viewed } from './arena'
import { childSend } from './child-send'
import { redisArena } from './redis-arena'
import { redisList } from './redis-list'
import { redisStreams } from './redis-streams'
import { socket } from './socket'
import { zeromq } from './zeromq'

export const TRANSPORTS = {
  batches,
  messages,
  consume: consumed(false),
  'consume with reuse': consumed(true),
  resolveInto: copied,
  view: viewed,
  'batching socket': socket,
  zeromq,
  'child.send': childSend,
  'Redis list': redisList,
  'Redis Streams': redisStreams,
  RedisArena: redisArena,
}

export type TransportName = keyof typeof TRANSPORTS
