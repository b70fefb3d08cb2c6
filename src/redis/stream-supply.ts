// What a consumer needs of a channel in Redis.

import { Buffer } from 'node:buffer'
import { randomUUID } from 'node:crypto'

import { NOT_YET } from '../arena/receiver'
import type { Held, Supply, Taken } from '../arena/supply'
import { onAbort } from '../runtime/abort'
import { BytekeelError } from '../runtime/errors'
import { native } from '../runtime/native'
import { after, type Cancel } from '../runtime/timers'
import type { Connection } from './connection'
import type { Lifetime } from './lifetime'
import { MAX_MESSAGE_BYTES } from './outbox'
import { type Entry, ReadAhead } from './read-ahead'
import { AWAITED, BEAT, CLAIM, FINISH, GROUP, LEAVE, RETURN, SET_ATTEMPTS, SETTLE } from './scripts'
import { type Session, sleep } from './session'
import { type Verdict, Verdicts } from './verdicts'

type StreamEntry = [id: Buffer, fields: [Buffer, message: Buffer, Buffer?, ticket?: Buffer]]

const { DEAD, FINISHED, REPLY_DEAD, REPLY_NOTHING, UNTRIED } = native
/** A read waits this long at most, and a consumer looks this often for the dead and for returned messages. */
const BEAT_MS = 200
/** A request starts only if its caller was seen waiting this recently. */
const CALLER_SEEN_MS = 10
/** A consumer that stops waits this long for Redis. After that, its heartbeat's end gives its messages back. */
const LEAVING_MS = 2000
/** With this many verdicts unsent, it takes nothing more. */
const MAX_UNSENT = 4000
const NO_BYTES = new Uint8Array(0)

export class StreamSupply implements Supply {
  readonly subject: string
  readonly lends = false
  readonly callerCheckMs = 100
  readonly #session: Session
  readonly #lifetime: Lifetime
  readonly #keys: string[]
  readonly #name = randomUUID()
  readonly #reader: Connection
  readonly #ahead: ReadAhead
  readonly #verdicts = new Verdicts((batch: Buffer, verdicts: Verdict[]): Promise<void> =>
    this.#deliver(batch, verdicts),
  )
  /** All that it has fetched, until Redis has their verdicts. */
  readonly #ids = new Set<string>()
  /** The wait for new messages, and any other step. Neither rejects. */
  #reading: Promise<void> | undefined
  #asking: Promise<void> | undefined
  /** Whether Redis may count messages as ours that have never arrived. */
  #isUnsure = true
  #hasReturns = false
  #isFinished = false
  #failure: { reason: unknown } | undefined
  #callersSeenAt = -Infinity
  /** After an outage, the others get time to be heard again. */
  #mayReapAt = 0
  #cancelBeat: Cancel | undefined
  #wake: ((taken: Taken) => void) | undefined

  constructor(session: Session, lifetime: Lifetime, keys: string[], maxAttempts: number | undefined) {
    this.subject = lifetime.subject
    this.#session = session
    this.#lifetime = lifetime
    this.#keys = keys
    this.#reader = session.connect()
    this.#ahead = new ReadAhead(maxAttempts)
    this.#beatLater()
  }

  get isOpen(): boolean {
    return this.#lifetime.isOpen
  }

  checkOpen(): void {
    this.#lifetime.checkOpen()
  }

  onClose(listener: () => void): () => void {
    return this.#lifetime.onClose((): void => (listener(), this.retry()))
  }

  now(): Taken {
    if (this.#failure !== undefined) throw this.#failure.reason
    const { first } = this.#ahead
    if (first === undefined) return this.#isFinished ? undefined : NOT_YET
    return first.isRequest && performance.now() - this.#callersSeenAt > CALLER_SEEN_MS
      ? NOT_YET
      : this.#ahead.shift()
  }

  later(signal: AbortSignal | undefined, cancellers: Set<() => void>): Promise<Taken> {
    if (this.#ahead.first !== undefined) this.#ask((): Promise<void> => this.#dropAbandoned())
    else if (this.#verdicts.count >= MAX_UNSENT) this.#ask(async (): Promise<void> => this.#verdicts.sending)
    else if (this.#isUnsure) this.#ask(async (): Promise<void> => (await this.#reading, this.#beat(true)))
    else if (this.#hasReturns) this.#ask((): Promise<void> => this.#claim())
    else this.#reading ??= this.#step(this.#read(), (): void => (this.#reading = undefined))
    return new Promise((resolve: (taken: Taken) => void): void => {
      const cancel = (): void => this.#wake?.(undefined)
      const forgetSignal = signal && onAbort(signal, (): void => this.retry())
      cancellers.add(cancel)
      this.#wake = (taken: Taken): void => {
        this.#wake = undefined
        cancellers.delete(cancel)
        forgetSignal?.()
        resolve(taken)
      }
    })
  }

  retry(): void {
    this.#wake?.(NOT_YET)
  }

  takeBack(): void {}

  settle(held: Held, verdict: number): void {
    if (verdict === FINISHED || verdict === DEAD)
      this.answer(held, verdict === DEAD ? REPLY_DEAD : REPLY_NOTHING, NO_BYTES)
    else this.#change(held, RETURN, verdict === UNTRIED ? held.attempt - 1 : held.attempt)
  }

  answer(held: Held, kind: number, bytes: Uint8Array): void {
    if (bytes.length > MAX_MESSAGE_BYTES.channel)
      throw new BytekeelError(
        'ERR_DATA_TOO_LARGE',
        `${this.subject}: a reply of ${bytes.length} bytes is over 256 MiB`,
      )
    const { id, ticket } = held as Entry
    if (this.isOpen)
      this.#verdicts.add({
        action: FINISH,
        value: kind,
        id,
        ticket,
        reply: bytes.length === 0 ? NO_BYTES : Buffer.from(bytes),
      })
  }

  async isAwaited(held: Held): Promise<boolean> {
    return (await this.#areAwaited([held as Entry]))[0] === 1
  }

  setAttempts(held: Held, attempts: number): void {
    this.#change(held, SET_ATTEMPTS, attempts)
  }

  /** Each consumer that has died with it in `onDead` has raised its attempt by one. */
  beginDeadLetter(held: Held, maxAttempts: number): number {
    return held.attempt - maxAttempts - 1
  }

  async stop(): Promise<void> {
    await Promise.race([this.#leave(), sleep(LEAVING_MS)])
    this.#cancelBeat = void this.#cancelBeat?.()
    this.#session.disconnect(this.#reader)
  }

  async #leave(): Promise<void> {
    this.#giveBackUnstarted()
    // Once the channel is finished, a read can bring nothing.
    if (!this.#isFinished) await Promise.all([this.#reading, this.#asking])
    this.#giveBackUnstarted()
    await this.#verdicts.sending
    this.#cancelBeat = void this.#cancelBeat?.()
    await this.#session.run(LEAVE, this.#keys, this.#name).catch((): void => {})
  }

  #change(held: Held, action: number, attempts: number): void {
    this.#verdicts.add({ action, value: attempts, id: (held as Entry).id, ticket: '', reply: NO_BYTES })
  }

  #giveBackUnstarted(): void {
    for (const entry of this.#ahead.takeAll()) this.settle(entry, UNTRIED)
  }

  #ask(work: () => Promise<void>): void {
    this.#asking ??= this.#step(work(), (): void => (this.#asking = undefined))
  }

  async #step(work: Promise<void>, onEnd: () => void): Promise<void> {
    try {
      await work
    } catch (failure) {
      this.#isUnsure = true
      this.#mayReapAt = Infinity
      await this.#session.sitOut(failure).catch((reason: unknown): unknown => (this.#failure ??= { reason }))
    }
    onEnd()
    this.retry()
  }

  async #read(): Promise<void> {
    const how = ['COUNT', `${this.#ahead.wanted}`, 'BLOCK', `${BEAT_MS}`, 'STREAMS', this.#keys[0], '>']
    const found = await this.#reader.call<[[Buffer, StreamEntry[]]] | null>(
      'XREADGROUP',
      'GROUP',
      GROUP,
      this.#name,
      ...how,
    )
    if (found !== null)
      this.#ahead.add(found[0][1].map((entry: StreamEntry): Entry => this.#hold(entry, 1, false)))
  }

  async #claim(): Promise<void> {
    this.#hasReturns = false
    const claimed = await this.#session.run<[StreamEntry, number, number] | null>(
      CLAIM,
      this.#keys,
      this.#name,
    )
    if (claimed === null) return
    this.#hasReturns = true
    this.#ahead.addFirst(this.#hold(claimed[0], claimed[1], claimed[2] === 1))
  }

  #hold([entryId, [, message, , ticket]]: StreamEntry, attempt: number, isOrphan: boolean): Entry {
    const [id, isRequest] = [entryId.toString('latin1'), ticket !== undefined]
    this.#ids.add(id)
    if (isRequest) this.#callersSeenAt = -Infinity
    return { message, receipt: 0, attempt, isOrphan, isRequest, id, ticket: ticket?.toString('latin1') ?? '' }
  }

  async #dropAbandoned(): Promise<void> {
    const requests = this.#ahead.all.filter(({ isRequest }: Entry): boolean => isRequest)
    const answers = await this.#areAwaited(requests)
    const awaited = new Map(
      requests.map((entry: Entry, index: number): [Entry, boolean] => [entry, answers[index] === 1]),
    )
    for (const entry of this.#ahead.remove((it: Entry): boolean => awaited.get(it) === false))
      this.settle(entry, FINISHED)
    const isChecked = (entry: Entry): boolean => !entry.isRequest || awaited.has(entry)
    if (this.#ahead.all.every(isChecked)) this.#callersSeenAt = performance.now()
  }

  #areAwaited(requests: Entry[]): Promise<number[]> {
    return this.#session.run(
      AWAITED,
      [],
      this.#session.prefix,
      ...requests.map(({ ticket }: Entry): string => ticket),
    )
  }

  #beatLater(): void {
    this.#cancelBeat = after(Math.min(BEAT_MS, this.#session.heartbeatTimeoutMs / 4), (): void => {
      if (this.#ahead.isStale && this.#wake === undefined) this.#giveBackUnstarted()
      void this.#step(this.#beat(false), (): unknown => this.#cancelBeat && this.#beatLater())
    })
  }

  /** To be `exact`, no fetch may be under way. */
  async #beat(exact: boolean): Promise<void> {
    const { heartbeatTimeoutMs } = this.#session
    const mayReap = performance.now() >= this.#mayReapAt
    const values = [
      this.#name,
      `${heartbeatTimeoutMs}`,
      `${Number(mayReap)}`,
      `${Number(exact)}`,
      exact ? [...this.#ids].join(' ') : '',
    ]
    const [returns, isFinished] = await this.#session.run<[number, number]>(BEAT, this.#keys, ...values)
    this.#mayReapAt = Math.min(this.#mayReapAt, performance.now() + heartbeatTimeoutMs)
    this.#isUnsure &&= !exact
    this.#hasReturns ||= returns > 0
    this.#isFinished ||= isFinished === 1
  }

  async #deliver(batch: Buffer, verdicts: Verdict[]): Promise<void> {
    const send = (): Promise<number> =>
      this.#session.run(SETTLE, this.#keys, this.#name, this.#session.prefix, batch)
    try {
      const isFinished = (await this.#session.persist(send)) === 1
      for (const { action, id } of verdicts) if (action !== SET_ATTEMPTS) this.#ids.delete(id)
      this.#isFinished ||= isFinished
      this.#hasReturns ||= verdicts.some(({ action }: Verdict): boolean => action === RETURN)
    } catch (reason) {
      this.#failure ??= { reason }
    }
    this.retry()
  }
}
