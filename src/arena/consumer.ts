// One call of consume() or serve(): takes messages, runs the handler on each, and gives the channel its verdicts.

import { onAbort } from '../runtime/abort'
import { toBytes } from '../runtime/bytes'
import { BytekeelError, describe } from '../runtime/errors'
import { native } from '../runtime/native'
import { copyOf } from '../runtime/slab'
import { after, afterTimeout, type Cancel } from '../runtime/timers'
import { defaultRetryDelayMs, LazyDelivery } from './attempt'
import type { ConsumeOptions, Delivery } from './channel'
import type { Codec } from './codec'
import { overdueTurn } from './fair-turn'
import { checkDelayMs } from './options'
import { NOT_YET } from './receiver'
import { encodeError } from './replies'
import type { Held, Supply } from './supply'
import { warn } from './warnings'
import { scopeMaker } from './scopes'

export type Handler = (message: unknown, delivery: Delivery) => unknown
type Death = { attempt: number; error?: unknown }

/** A handler whose promise has yet to settle. */
interface Pending {
  delivery: LazyDelivery
  cancelTimeout: Cancel | undefined
}

const { DEAD, FAILED, FINISHED, REPLY_ERROR, REPLY_RESULT, UNTRIED } = native
const DEFAULT_MAX_ATTEMPTS = 5
/** From this attempt on, an orphan is suspected of having killed its consumer. */
const SUSPECT_ATTEMPT = 3
/** While this many messages wait for a retry, no more are taken. So an outage cannot use up a whole queue's attempts. */
const MAX_DELAYED = 1024

export class Consumer {
  readonly #supply: Supply
  readonly #codec: Codec | undefined
  readonly #handler: Handler
  /** Whether the handler's results are sent to callers. */
  readonly #answers: boolean
  readonly #options: ConsumeOptions<unknown>
  readonly #signal: AbortSignal | undefined
  readonly #concurrency: number
  readonly #maxAttempts: number
  readonly #newScope = scopeMaker('bytekeel.consume')
  /** The places of `concurrency` that are taken. */
  #running = 0
  readonly #pending = new Map<Held, Pending>()
  /** The messages that wait for a retry. They keep their seats, but no place. */
  readonly #delayed = new Map<Held, Cancel | undefined>()
  /** While a suspect is handled, no other message is taken: a crash would cost that message an attempt too. */
  #suspect: Held | undefined
  /** The first thing that `onDead` or `retryDelayMs` threw. */
  #failure: { reason: unknown } | undefined
  /** Ends the present wait for a verdict. */
  #resume: (() => void) | undefined
  /** Ends the present wait for a message. */
  readonly #cancellers = new Set<() => void>()
  #isWatchingCallers = false

  constructor(
    supply: Supply,
    codec: Codec | undefined,
    handler: Handler,
    options: ConsumeOptions<unknown>,
    answers: boolean,
  ) {
    this.#supply = supply
    this.#codec = codec
    this.#handler = handler
    this.#answers = answers
    this.#options = options
    this.#signal = options.signal
    this.#concurrency = options.concurrency ?? 1
    this.#maxAttempts = options.maxAttempts ?? DEFAULT_MAX_ATTEMPTS
  }

  async run(): Promise<void> {
    const forgetClose = this.#supply.onClose((): void => this.#noticeClose())
    const forgetSignal = this.#signal && onAbort(this.#signal, (): void => this.#noticeAbort())
    try {
      await this.#takeAll()
    } finally {
      while (this.#running > 0 && this.#supply.isOpen) await this.#nextVerdict()
      this.#endDelays()
      forgetSignal?.()
      await this.#supply.stop().finally(forgetClose)
    }
    if (this.#failure !== undefined) throw this.#failure.reason
  }

  async #takeAll(): Promise<void> {
    while (this.#failure === undefined) {
      this.#supply.checkOpen()
      if (this.#signal?.aborted) throw this.#signal.reason
      const isBusy =
        this.#running >= this.#concurrency || this.#suspect !== undefined || this.#delayed.size >= MAX_DELAYED
      const pause = isBusy ? this.#nextVerdict() : overdueTurn()
      if (pause !== undefined) {
        await pause
        continue
      }
      // Linger only if no handler is running, because lingering blocks the event loop.
      let held = this.#supply.now(this.#running === 0)
      if (held === NOT_YET) held = await this.#supply.later(this.#signal, this.#cancellers)
      if (held === NOT_YET) continue
      if (held === undefined) return
      // If the channel was closed meanwhile, it has already taken the message back.
      this.#supply.checkOpen()
      this.#start(held)
    }
  }

  #nextVerdict(): Promise<void> {
    return new Promise<void>((resolve: () => void): void => void (this.#resume = resolve))
  }

  #start(held: Held): void {
    this.#running++
    if (held.isOrphan && held.attempt >= Math.min(SUSPECT_ATTEMPT, this.#maxAttempts)) this.#suspect = held
    if (held.attempt > this.#maxAttempts)
      return held.isRequest
        ? this.#settle(held, DEAD)
        : void this.#deadLetter(held, { attempt: this.#maxAttempts })
    const delivery = new LazyDelivery(held.attempt)
    if (this.#signal?.aborted) LazyDelivery.abort(delivery, this.#signal.reason)
    let result: unknown
    try {
      const scope = this.#newScope()
      result = scope.runInAsyncScope(this.#handler, undefined, this.#messageForHandler(held), delivery)
      if (isThenable(result)) return this.#awaitHandler(held, delivery, result)
    } catch (error) {
      return this.#fail(held, delivery, error)
    }
    this.#finish(held, result)
  }

  #finish(held: Held, result: unknown): void {
    if (!held.isRequest || !this.#answers || result === undefined) return this.#settle(held, FINISHED)
    try {
      const encoded = this.#codec === undefined ? result : this.#codec.encodeBriefly(result)
      this.#supply.answer(held, REPLY_RESULT, toBytes(encoded, "a handler's result"))
    } catch (error) {
      return this.#answerWithError(held, error)
    }
    this.#freePlace(held)
    this.#goOn()
  }

  #answerWithError(held: Held, error: unknown): void {
    try {
      this.#supply.answer(held, REPLY_ERROR, encodeError(error))
    } catch {
      return this.#settle(held, FAILED)
    }
    this.#freePlace(held)
    this.#goOn()
  }

  /** Aborts the deliveries whose callers have given up. */
  async #watchCallers(): Promise<void> {
    this.#isWatchingCallers = true
    for (let hasRequests = true; hasRequests;) {
      await new Promise<void>(
        (resolve: () => void): void => void after(this.#supply.callerCheckMs, resolve, true),
      )
      const requests = [...this.#pending].filter(
        ([held]: [Held, Pending]): boolean => held.isRequest && this.#supply.isOpen,
      )
      const check = async ([held, { delivery }]: [Held, Pending]): Promise<void> => {
        if (
          LazyDelivery.isAborted(delivery) ||
          (await this.#supply.isAwaited(held)) ||
          !this.#pending.has(held)
        )
          return
        LazyDelivery.abort(
          delivery,
          new BytekeelError(
            'ERR_CLOSED',
            `${this.#supply.subject}: the caller has stopped waiting for the reply`,
          ),
        )
      }
      await Promise.allSettled(requests.map(check))
      hasRequests = this.#supply.isOpen && this.#pending.size > 0
    }
    this.#isWatchingCallers = false
  }

  /** Copies the message for its last attempt. The handler may change or transfer it, and `onDead` needs the original. */
  #messageForHandler({ message, attempt }: Held): unknown {
    const isKept = attempt === this.#maxAttempts && this.#options.onDead !== undefined && !this.#supply.lends
    const bytes = isKept ? copyOf(message, this.#supply.subject) : message
    return this.#codec === undefined ? bytes : this.#codec.decode(bytes)
  }

  #awaitHandler(held: Held, delivery: LazyDelivery, result: PromiseLike<unknown>): void {
    const { attemptTimeoutMs } = this.#options
    const cancelTimeout =
      attemptTimeoutMs === undefined ? undefined : this.#startTimeout(held, delivery, attemptTimeoutMs)
    this.#pending.set(held, { delivery, cancelTimeout })
    if (this.#signal?.aborted) this.#noticeAbort()
    if (held.isRequest && !this.#isWatchingCallers) void this.#watchCallers()
    Promise.resolve(result).then(
      (value: unknown): unknown => this.#endAttempt(held) && this.#finish(held, value),
      (error: unknown): unknown => this.#endAttempt(held) && this.#fail(held, delivery, error),
    )
  }

  #startTimeout(held: Held, delivery: LazyDelivery, timeoutMs: number): Cancel | undefined {
    return afterTimeout(timeoutMs, (): void => {
      const message = `${this.#supply.subject}: attempt ${held.attempt} timed out after ${timeoutMs} ms`
      const error = new BytekeelError('ERR_TIMEOUT', message)
      if (!this.#endAttempt(held)) return
      LazyDelivery.abort(delivery, error)
      this.#fail(held, delivery, error)
    })
  }

  /** Returns false if the attempt has ended already, by its timeout. */
  #endAttempt(held: Held): boolean {
    this.#pending.get(held)?.cancelTimeout?.()
    const wasPending = this.#pending.delete(held)
    // It has come to an end after all, so its verdict decides whether it counts.
    if (wasPending && this.#signal?.aborted) this.#supply.setAttempts(held, held.attempt)
    return wasPending
  }

  #noticeAbort(): void {
    // First for all, since a listener of one delivery may end the process.
    this.#excuseAll()
    for (const { delivery } of this.#pending.values()) LazyDelivery.abort(delivery, this.#signal?.reason)
    this.#endDelays()
  }

  /** The process may now leave before the handlers end, which is no fault of their messages. */
  #excuseAll(): void {
    for (const held of this.#pending.keys()) this.#supply.setAttempts(held, held.attempt - 1)
  }

  #noticeClose(): void {
    // The program's own listener may have heard of the abort before ours.
    if (this.#signal?.aborted) this.#excuseAll()
    for (const { cancelTimeout } of this.#pending.values()) cancelTimeout?.()
    this.#endDelays()
    this.#resume?.()
  }

  #fail(held: Held, delivery: LazyDelivery, error: unknown): void {
    if (this.#isAbort(delivery, error)) this.#settle(held, UNTRIED)
    else if (held.isRequest) this.#answerWithError(held, error)
    else if (held.attempt < this.#maxAttempts) this.#retry(held, error)
    else if (this.#supply.isOpen) void this.#deadLetter(held, { attempt: held.attempt, error })
  }

  /** Whether the signal cut the handler short. That is not the message's fault, so the attempt does not count. */
  #isAbort(delivery: LazyDelivery, error: unknown): boolean {
    if (!this.#signal?.aborted) return false
    // Many a library that is given a signal rejects with an error of its own.
    if (LazyDelivery.isWatched(delivery)) return true
    return error === this.#signal.reason || (error instanceof Error && error.cause === this.#signal.reason)
  }

  #retry(held: Held, error: unknown): void {
    const delayMs = this.#delayMsAfter(held.attempt, error)
    if (delayMs === 0 || this.#signal?.aborted || !this.#supply.isOpen) return this.#settle(held, FAILED)
    this.#delayed.set(
      held,
      afterTimeout(delayMs, (): void => this.#endDelay(held)),
    )
    this.#supply.takeBack(held)
    this.#freePlace(held)
    this.#goOn()
  }

  #delayMsAfter(attempt: number, error: unknown): number {
    const { retryDelayMs = defaultRetryDelayMs } = this.#options
    if (typeof retryDelayMs === 'number') return retryDelayMs
    try {
      return checkDelayMs(retryDelayMs(attempt, error), 'the result of retryDelayMs')
    } catch (reason) {
      this.#stopFor(reason)
      return 0
    }
  }

  #endDelay(held: Held): void {
    this.#delayed.get(held)?.()
    if (this.#delayed.delete(held)) this.#supply.settle(held, FAILED)
    this.#goOn()
  }

  #endDelays(): void {
    for (const held of this.#delayed.keys()) this.#endDelay(held)
    this.#resume?.()
  }

  async #deadLetter(held: Held, death: Death): Promise<void> {
    const { onDead } = this.#options
    try {
      const keepsKillingOnDead = this.#supply.beginDeadLetter(held, this.#maxAttempts) > this.#maxAttempts
      if (onDead === undefined || keepsKillingOnDead) {
        this.#warnOfDead(held, death)
      } else {
        const signal = this.#signal ?? new AbortController().signal
        const last = Object.defineProperty(death, 'signal', { value: signal }) as Death & Delivery
        await this.#newScope().runInAsyncScope(onDead, undefined, this.#messageForOnDead(held), last)
      }
    } catch (reason) {
      this.#stopFor(reason)
      return this.#settle(held, held.attempt > this.#maxAttempts ? UNTRIED : FAILED)
    }
    this.#settle(held, DEAD)
  }

  /** Never lent, since `onDead` is there to keep it. One that does not decode is given as its bytes. */
  #messageForOnDead({ message }: Held): unknown {
    const bytes = this.#supply.lends ? copyOf(message, this.#supply.subject) : message
    try {
      return this.#codec === undefined ? bytes : this.#codec.decode(bytes)
    } catch {
      return bytes
    }
  }

  #warnOfDead({ message }: Held, death: Death): void {
    const { error } = death
    const thrown = error instanceof Error ? error.message : describe(error)
    const cause = 'error' in death ? `its handler threw: ${thrown}` : 'its consumer died'
    const what = `a message of ${message.length} bytes is dropped after attempt ${death.attempt}`
    const remedy =
      this.#options.onDead === undefined
        ? 'Pass onDead to consume() to keep such messages'
        : 'The process died in onDead too'
    warn({
      code: 'BYTEKEEL_MESSAGE_DEAD',
      message: `${this.#supply.subject}: ${what}; ${cause}. ${remedy}`,
    })
  }

  #stopFor(reason: unknown): void {
    this.#failure ??= { reason }
    for (const cancel of this.#cancellers) cancel()
  }

  #settle(held: Held, verdict: number): void {
    // First, since a view must be emptied before its memory can be reused.
    this.#supply.takeBack(held)
    this.#freePlace(held)
    this.#supply.settle(held, verdict)
    this.#goOn()
  }

  #freePlace(held: Held): void {
    this.#running--
    if (this.#suspect === held) this.#suspect = undefined
  }

  #goOn(): void {
    this.#resume?.()
    this.#resume = undefined
    // The last message in flight may just have been settled.
    this.#supply.retry()
  }
}

function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as Partial<PromiseLike<unknown>> | null | undefined)?.then === 'function'
}
