// Channels and topics in Redis, for programs that have outgrown one machine.

import type { ChannelOptions } from '../arena/channel'
import { codecFor } from '../arena/codec'
import { CHANNEL_CHECKS, DEFAULT_CHANNEL_CAPACITY, TOPIC_CHECKS } from '../arena/options'
import type { TopicOptions } from '../arena/topic'
import {
  checkName,
  checkOptions,
  type Checks,
  checkText,
  integerIn,
  MAX_TIMER_MS,
} from '../runtime/arguments'
import { BytekeelError, describe, invalidType, invalidValue } from '../runtime/errors'
import type { ValueEncoding } from '../runtime/value-encodings'
import type { JsonIfWrongFor, Utf8IfWrongFor, V8IfWrongFor, WrongEncoding } from '../runtime/value-types'
import { Outage } from './connection'
import { Lifetime } from './lifetime'
import { Listener } from './listener'
import { PublishedTopic, TopicEnds } from './published-topic'
import { Requester } from './requester'
import { Session, sleep } from './session'
import { ChannelEnds, keysOfChannel, StreamChannel } from './stream-channel'
import type { RedisChannel, RedisOptions, RedisTopic } from './types'

interface Opened<Ends, T> {
  ends: Ends
  byEncoding: Partial<Record<ValueEncoding, T>>
}

const REDIS_CHECKS: Checks<RedisOptions> = {
  url: (value: unknown, name: string): string => {
    // The message leaves the URL out, since it may have a password.
    if (!URL.canParse(checkText(value, name)) || !/^rediss?:/.test(value as string))
      throw invalidValue('url must be a URL that starts with redis:// or rediss://')
    return value as string
  },
  socket: (value: unknown, name: string): Required<RedisOptions>['socket'] => {
    if (typeof value !== 'object' || value === null) throw invalidType(name, 'an object', value)
    return { ...value }
  },
  username: checkText,
  password: checkText,
  database: integerIn(0),
  heartbeatTimeoutMs: integerIn(100, MAX_TIMER_MS),
}
const OPENING_MS = 10_000
const CLOSING_MS = 2500
const FROM_OPEN = Symbol('from open')

/** Has the asynchronous calls of a SharedArena's channels and topics. It needs Redis 7 or later. */
export class RedisArena implements AsyncDisposable {
  /** The arena's name, which is part of each of its keys. */
  readonly name: string
  readonly #session: Session
  readonly #lifetime: Lifetime
  readonly #requester: Requester
  readonly #listener: Listener
  readonly #channels = new Map<string, Opened<ChannelEnds, StreamChannel>>()
  readonly #topics = new Map<string, Opened<TopicEnds, PublishedTopic>>()

  private constructor(proof: symbol, name: string, session: Session) {
    if (proof !== FROM_OPEN) throw invalidValue('use RedisArena.open, not new')
    this.name = name
    this.#session = session
    this.#lifetime = new Lifetime(session.subject)
    this.#requester = new Requester(session)
    this.#listener = new Listener(session)
  }

  /** Connects, or rejects with ERR_IO. From then on, calls wait while Redis is away. */
  static async open(name: string, options: RedisOptions): Promise<RedisArena> {
    const { heartbeatTimeoutMs = 10_000, ...address } = checkOptions(options, REDIS_CHECKS)
    if (address.url === undefined && address.socket === undefined)
      throw invalidValue('RedisArena.open needs a url or a socket')
    const session = new Session(checkKeyName(name), address, heartbeatTimeoutMs)
    try {
      await session.holding(checkServer(session))
    } catch (error) {
      session.close()
      throw error
    }
    return new RedisArena(FROM_OPEN, name, session)
  }

  /** Opens or creates a queue of messages. Its first sender fixes the capacity. Messages never expire, whatever ttlMs. */
  channel<V extends string = string>(
    name: string,
    options: ChannelOptions & { valueEncoding: 'utf8' },
  ): RedisChannel<V>
  channel<V>(
    name: string,
    options: ChannelOptions & { valueEncoding: Utf8IfWrongFor<V> | JsonIfWrongFor<V> | V8IfWrongFor<V> },
  ): WrongEncoding<'this valueEncoding cannot carry this type'>
  channel<V = unknown>(
    name: string,
    options: ChannelOptions & { valueEncoding: 'json' | 'v8' },
  ): RedisChannel<V>
  channel(name: string, options?: ChannelOptions & { valueEncoding?: 'buffer' }): RedisChannel
  channel<V = unknown>(name: string, options: ChannelOptions): RedisChannel<V>
  channel(
    name: string,
    options?: ChannelOptions,
  ): RedisChannel<unknown> | RedisChannel | WrongEncoding<string> {
    const { capacity = DEFAULT_CHANNEL_CAPACITY, valueEncoding = 'buffer' } = checkOptions(
      options,
      CHANNEL_CHECKS,
    )
    const { ends, byEncoding } = this.#open(
      this.#channels,
      name,
      (): ChannelEnds => new ChannelEnds(this.#session, this.#requester, name, capacity),
    )
    return (byEncoding[valueEncoding] ??= new StreamChannel(ends, codecFor('channel', valueEncoding)))
  }

  /** Opens a broadcast to every process. maxBytes and maxWaitMs are this opener's own, for its subscriptions. */
  topic<V extends string = string>(
    name: string,
    options: TopicOptions & { valueEncoding: 'utf8' },
  ): RedisTopic<V>
  topic<V>(
    name: string,
    options: TopicOptions & { valueEncoding: Utf8IfWrongFor<V> | JsonIfWrongFor<V> | V8IfWrongFor<V> },
  ): WrongEncoding<'this valueEncoding cannot carry this type'>
  topic<V = unknown>(name: string, options: TopicOptions & { valueEncoding: 'json' | 'v8' }): RedisTopic<V>
  topic(name: string, options?: TopicOptions & { valueEncoding?: 'buffer' }): RedisTopic
  topic<V = unknown>(name: string, options: TopicOptions): RedisTopic<V>
  topic(name: string, options?: TopicOptions): RedisTopic<unknown> | RedisTopic | WrongEncoding<string> {
    const {
      maxBytes = 4 * 2 ** 20,
      maxWaitMs = 1000,
      valueEncoding = 'buffer',
    } = checkOptions(options, TOPIC_CHECKS)
    const { ends, byEncoding } = this.#open(
      this.#topics,
      name,
      (): TopicEnds => new TopicEnds(this.#session, this.#listener, name, { maxBytes, maxWaitMs }),
    )
    return (byEncoding[valueEncoding] ??= new PublishedTopic(ends, codecFor('topic', valueEncoding)))
  }

  /** Drops a channel's messages and its end, and closes it for this opener. Resolves with false if there was none. */
  async removeChannel(name: string): Promise<boolean> {
    const [session, keys] = [this.#session, keysOfChannel(this.#session, checkKeyName(name))]
    this.#lifetime.checkOpen()
    await this.#channels.get(name)?.ends.lifetime.close()
    return (
      (await session.holding(session.persist((): Promise<number> => session.main.call('DEL', ...keys)))) > 0
    )
  }

  /**
   * Sends what needs no wait, rejects the waiting calls with ERR_CLOSED, gives held messages back, and disconnects. That
   * takes under three seconds, even if Redis is away. Channels stay in Redis.
   */
  async close(): Promise<void> {
    const session = this.#session
    const leave = async (): Promise<unknown> => (
      await this.#lifetime.close(),
      session.main.call('PING').catch((): void => {})
    )
    await session.holding(Promise.race([leave(), sleep(CLOSING_MS)]))
    session.close()
  }

  /** The same as close(). */
  [Symbol.asyncDispose](): Promise<void> {
    return this.close()
  }

  #open<Ends extends { lifetime: Lifetime }, T>(
    all: Map<string, Opened<Ends, T>>,
    name: string,
    make: () => Ends,
  ): Opened<Ends, T> {
    this.#lifetime.checkOpen()
    const known = all.get(checkKeyName(name))
    if (known !== undefined) return known
    const opened = { ends: make(), byEncoding: {} }
    const { lifetime } = opened.ends
    const forget = this.#lifetime.onClose((): Promise<void> => lifetime.close())
    lifetime.onClose((): void => {
      all.delete(name)
      // Only once it has closed, since the arena's own close must wait for that.
      queueMicrotask((): unknown => lifetime.close().then(forget))
    })
    all.set(name, opened)
    return opened
  }
}

function checkKeyName(name: unknown): string {
  if (checkName(name) === '' || (name as string).length > 255)
    throw invalidValue(`a name must have 1 to 255 characters; received ${describe(name)}`)
  return name as string
}

async function checkServer(session: Session): Promise<void> {
  const silence = sleep(OPENING_MS).then((): never => {
    throw new Outage('no answer in 10 s')
  })
  try {
    const version = await Promise.race([
      session.run<number | null>('return redis.REDIS_VERSION_NUM', []),
      silence,
    ])
    if (version === null)
      throw new BytekeelError('ERR_UNSUPPORTED_PLATFORM', `${session.subject} needs Redis 7 or later`)
  } catch (error) {
    if (!(error instanceof Outage)) throw error
    const systemCode = (error.cause as NodeJS.ErrnoException | undefined)?.code
    throw new BytekeelError('ERR_IO', `${session.subject}: Redis cannot be reached: ${error.message}`, {
      systemCode,
      cause: error.cause,
    })
  }
}
