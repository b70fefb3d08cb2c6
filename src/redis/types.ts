// What an arena in Redis offers, and its options.

import type { Channel } from '../arena/channel'
import type { Topic } from '../arena/topic'

/** For RedisArena.open(). All but the last are those of @redis/client. */
export interface RedisOptions {
  /** As in 'redis://user:password@host:6379/0', or 'rediss://' for TLS. */
  url?: string
  /** A Unix socket's path; or a host, a port and TLS options. */
  socket?: { path?: string; host?: string; port?: number; tls?: boolean; [option: string]: unknown }
  /** Default: the URL's, or Redis's default user. */
  username?: string
  /** Default: the URL's, or none. */
  password?: string
  /** Default: the URL's, or 0. */
  database?: number
  /**
   * A consumer or caller that has been silent for so long counts as dead. One that blocks its event loop for longer
   * does too. Default 10,000.
   */
  heartbeatTimeoutMs?: number
}

/** The asynchronous calls of a Channel. */
export interface RedisChannel<V = Buffer> extends Pick<
  Channel<V>,
  'send' | 'sendMany' | 'consume' | 'request' | 'serve'
> {
  /** Ends the channel for every process, after this opener's earlier sends. It need not be awaited. */
  end(): Promise<void>
  /** Closes the channel for this opener only, and rejects its waiting calls. It need not be awaited. */
  close(): Promise<void>
}

/** The asynchronous calls of a Topic. */
export interface RedisTopic<V = Buffer> extends Pick<Topic<V>, 'publish' | 'publishMany' | 'subscribe'> {
  /** Closes the topic for this opener only. Its subscriptions get ERR_CLOSED. It need not be awaited. */
  close(): Promise<void>
}
