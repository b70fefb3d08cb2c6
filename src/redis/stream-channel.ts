// A channel's calls, in Redis.

import { Buffer } from 'node:buffer'

import type { ConsumeOptions } from '../arena/channel'
import type { Codec } from '../arena/codec'
import { Consumer, type Handler } from '../arena/consumer'
import { CONSUME_CHECKS } from '../arena/options'
import { checkFunction, checkOptions, type WaitOptions } from '../runtime/arguments'
import { BytekeelError, invalidValue } from '../runtime/errors'
import type { Argument } from './connection'
import { Lifetime } from './lifetime'
import { endOfMessage, HEADER_BYTES, MAX_MESSAGE_BYTES, Outbox } from './outbox'
import type { Requester } from './requester'
import { SEND } from './scripts'
import type { Session } from './session'
import { StreamSupply } from './stream-supply'
import type { RedisChannel } from './types'

/** From this size on, a command for each message costs less than its way through Lua, which hashes every string. */
const LARGE_MESSAGE_BYTES = 2048

/** Its stream and its state. */
export function keysOfChannel({ prefix }: Session, name: string): string[] {
  return [`${prefix}channel:${name}`, `${prefix}state:${name}`]
}

/** What the encodings of one channel share in one opener, so that its calls keep their order. */
export class ChannelEnds {
  readonly session: Session
  readonly requester: Requester
  readonly keys: string[]
  readonly lifetime: Lifetime
  readonly outbox: Outbox
  readonly #capacity: number
  #wasFull = false

  constructor(session: Session, requester: Requester, name: string, capacity: number) {
    this.session = session
    this.requester = requester
    this.keys = keysOfChannel(session, name)
    this.lifetime = new Lifetime(`channel ${JSON.stringify(name)} of ${session.subject}`)
    this.outbox = new Outbox(
      session,
      this.lifetime.subject,
      MAX_MESSAGE_BYTES.channel,
      (pieces: Buffer[], count: number): Promise<number> => this.#deliver(pieces, count),
    )
    this.#capacity = capacity
    this.lifetime.onClose(async (reason: BytekeelError): Promise<void> => {
      await this.outbox.finish(reason)
      requester.rejectAll(reason, this.lifetime)
    })
  }

  endedError(): BytekeelError {
    return new BytekeelError(
      'ERR_CLOSED',
      `${this.lifetime.subject} has ended; removeChannel() frees its name for a new one`,
    )
  }

  async #deliver(pieces: Buffer[], count: number): Promise<number> {
    // So that a full channel is not sent the whole batch at each try.
    if (this.#wasFull) {
      this.#wasFull = (await this.session.main.call(...this.#sendCommand(Buffer.alloc(0), 0))) === 0
      // Some of the batch's calls may have given up meanwhile.
      return this.#wasFull ? 0 : -1
    }
    const isLarge =
      pieces.reduce((sum: number, { length }: Buffer): number => sum + length, 0) >=
      count * LARGE_MESSAGE_BYTES
    const room = await (isLarge
      ? this.#addDirectly(pieces, count)
      : this.session.main.call<number>(...this.#sendCommand(Buffer.concat(pieces), 0)))
    if (room < 0) throw this.endedError()
    this.#wasFull = room < count
    return Math.min(room, count)
  }

  async #addDirectly(pieces: Buffer[], count: number): Promise<number> {
    const [commands, headers]: [Argument[][], Buffer] = [[], Buffer.alloc(count * HEADER_BYTES)]
    for (const batch of pieces)
      for (let at = 0; at < batch.length; at = endOfMessage(batch, at)) {
        const [number, message] = [
          batch.readUInt32BE(at),
          batch.subarray(at + HEADER_BYTES, endOfMessage(batch, at)),
        ]
        headers.writeUInt32BE(number, commands.length * HEADER_BYTES)
        commands.push([
          'XADD',
          this.keys[0],
          '*',
          'm',
          message,
          ...(number === 0 ? [] : ['r', `${this.requester.id} ${number}`]),
        ])
      }
    return (await this.session.main.transaction([...commands, this.#sendCommand(headers, count)])).at(
      -1,
    ) as number
  }

  #sendCommand(batch: Buffer, added: number): Argument[] {
    const { session, requester, keys } = this
    return [
      'EVAL',
      SEND,
      '4',
      ...keys,
      ...requester.keys,
      batch,
      `${this.#capacity}`,
      requester.id,
      `${session.heartbeatTimeoutMs}`,
      `${added}`,
    ]
  }
}

export class StreamChannel implements RedisChannel<unknown> {
  readonly #ends: ChannelEnds
  /** Undefined for bytes. */
  readonly #codec: Codec | undefined

  constructor(ends: ChannelEnds, codec: Codec | undefined) {
    this.#ends = ends
    this.#codec = codec
  }

  send(message: unknown, options?: WaitOptions): Promise<void> {
    return this.#ends.outbox.send(message, this.#codec, options)
  }

  sendMany(messages: readonly unknown[], options?: WaitOptions): Promise<void> {
    return this.#ends.outbox.sendMany(messages, this.#codec, options)
  }

  request<R>(message: unknown, options?: WaitOptions): Promise<R> {
    const { requester, lifetime, outbox } = this.#ends
    return requester.request(lifetime, outbox, message, this.#codec, options) as Promise<R>
  }

  consume(handler: Handler, options?: ConsumeOptions<unknown>): Promise<void> {
    return this.#consume(handler, options, false)
  }

  serve(handler: Handler, options?: ConsumeOptions<unknown>): Promise<void> {
    return this.#consume(handler, options, true)
  }

  end(): Promise<void> {
    const { session, lifetime, outbox, keys } = this.#ends
    lifetime.checkOpen()
    const mark = async (): Promise<void> =>
      void (await session.persist((): Promise<unknown> => session.main.call('HSET', keys[1], 'ended', '1')))
    const ending = session.holding(outbox.finish(this.#ends.endedError()).then(mark))
    const forget = lifetime.onClose((): unknown => ending)
    ending.then(forget, forget)
    return ending
  }

  close(): Promise<void> {
    return this.#ends.lifetime.close()
  }

  async #consume(handler: Handler, options: unknown, answers: boolean): Promise<void> {
    const { session, lifetime, keys } = this.#ends
    checkFunction(handler, 'handler')
    const checked = checkOptions(options, CONSUME_CHECKS)
    if (checked.endWithSenders)
      throw invalidValue('endWithSenders does not work in Redis, which does not track senders; call end()')
    lifetime.checkOpen()
    const supply = new StreamSupply(session, lifetime, keys, checked.maxAttempts)
    const running = new Consumer(supply, this.#codec, handler, checked, answers).run()
    await session.holding(running).finally(lifetime.onClose((): unknown => running))
  }
}
