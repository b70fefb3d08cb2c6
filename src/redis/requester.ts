// One RedisArena's requests. A hash has the numbers that it waits for, and a stream their replies. Both expire unless it
// renews them, so a dead caller leaves nothing behind.

import { randomUUID } from 'node:crypto'

import { Call, type Callee } from '../arena/call'
import type { Codec } from '../arena/codec'
import { checkWaitOptions, WAIT_CHECKS } from '../runtime/arguments'
import { toBytes } from '../runtime/bytes'
import { BytekeelError } from '../runtime/errors'
import { after, type Cancel } from '../runtime/timers'
import type { Connection } from './connection'
import type { Outbox } from './outbox'
import { CALLER_BEAT } from './scripts'
import type { Session } from './session'

type Reply = [id: Buffer, [number: Buffer, kindAndBytes: Buffer]]

const MAX_NUMBER = 2 ** 32 - 1
const READ = ['XREAD', 'COUNT', '1000', 'BLOCK', '1000', 'STREAMS']
const LONGEST_BEAT_MS = 1000

export class Requester {
  readonly id: string = randomUUID()
  readonly keys: [calls: string, replies: string]
  readonly #session: Session
  readonly #reader: Connection
  readonly #calls = new Map<number, Call>()
  #lastNumber = 0
  #lastId = '0'
  #isReading = false
  /** Ends the heartbeat, and the hold on the event loop. */
  #rest: Cancel | undefined

  constructor(session: Session) {
    this.keys = [`${session.prefix}calls:${this.id}`, `${session.prefix}replies:${this.id}`]
    this.#session = session
    this.#reader = session.connect()
  }

  request(
    callee: Callee,
    outbox: Outbox,
    message: unknown,
    codec: Codec | undefined,
    options: unknown,
  ): Promise<unknown> {
    const [call, number] = [new Call(callee, codec), (this.#lastNumber = (this.#lastNumber % MAX_NUMBER) + 1)]
    const giveUp = (reason: unknown): void => this.#giveUp(number, reason)
    this.#calls.set(number, call)
    try {
      const wait = checkWaitOptions(options, WAIT_CHECKS)
      const bytes = toBytes(codec === undefined ? message : codec.encodeBriefly(message))
      call.limit(wait, giveUp, (): string => '')
      outbox.add([bytes], number, call.whileSending()).then((): unknown => (call.number = number), giveUp)
      this.#rest ??= this.#stayAlive()
      if (!this.#isReading) void this.#readReplies()
    } catch (error) {
      this.#take(number)?.reject(error)
    }
    return call.promise
  }

  /** Rejects the requests on one channel, or on all. */
  rejectAll(reason: unknown, callee?: Callee): void {
    for (const [number, call] of this.#calls)
      if ((callee ?? call.callee) === call.callee) this.#giveUp(number, reason)
  }

  #giveUp(number: number, reason: unknown): void {
    const call = this.#take(number)
    if (call === undefined) return
    call.reject(reason)
    const forget = (): Promise<unknown> => this.#session.main.call('HDEL', this.keys[0], `${number}`)
    // If that fails, the hash has expired or soon will.
    this.#session
      .holding(forget())
      .catch((): unknown => this.#session.persist(forget))
      .catch(ignore)
  }

  #take(number: number): Call | undefined {
    const call = this.#calls.get(number)
    this.#calls.delete(number)
    if (this.#calls.size === 0) this.#rest = void this.#rest?.()
    return call
  }

  async #readReplies(): Promise<void> {
    this.#isReading = true
    while (this.#calls.size > 0) {
      try {
        const found = await this.#reader.call<[[Buffer, Reply[]]] | null>(...READ, this.keys[1], this.#lastId)
        if (found !== null) this.#settle(found[0][1])
      } catch (failure) {
        await this.#session.sitOut(failure).catch((reason: unknown): void => this.rejectAll(reason))
      }
    }
    this.#isReading = false
  }

  #settle(replies: Reply[]): void {
    const numbers = replies.map(([, [number, reply]]: Reply): string => {
      this.#take(Number(`${number}`))?.settle(reply[0], reply.subarray(1))
      return `${number}`
    })
    this.#lastId = `${replies[replies.length - 1][0]}`
    // What a failure leaves goes with a later trim, or expires.
    this.#reader.call('HDEL', this.keys[0], ...numbers).catch(ignore)
    this.#reader
      .call(
        'XTRIM',
        this.keys[1],
        'MINID',
        this.#lastId.replace(/\d+$/, (last: string): string => `${Number(last) + 1}`),
      )
      .catch(ignore)
  }

  #stayAlive(): Cancel {
    const intervalMs = Math.min(this.#session.heartbeatTimeoutMs / 4, LONGEST_BEAT_MS)
    const beat = (): void => {
      cancel = after(intervalMs, beat, true)
      this.#beat().catch(ignore)
    }
    let cancel = after(intervalMs, beat, true)
    return (): void => cancel()
  }

  async #beat(): Promise<void> {
    const sent = [...this.#calls.values()].flatMap(({ number }: Call): string[] =>
      number === undefined ? [] : [`${number}`],
    )
    const lost = await this.#session.run<number[]>(
      CALLER_BEAT,
      this.keys,
      `${this.#session.heartbeatTimeoutMs}`,
      sent.join(' '),
    )
    const why =
      'Redis has lost the request: its channel was removed, or Redis restarted without its data, or heard nothing of this process for heartbeatTimeoutMs'
    for (const number of lost)
      this.#take(number)?.reject(new BytekeelError('ERR_CLOSED', `${this.#session.subject}: ${why}`))
  }
}

function ignore(): void {}
