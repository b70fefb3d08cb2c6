// One call of consume(): takes messages, runs the handler on each, and gives the channel its verdicts.

import { describe } from '../runtime/errors'
import { native } from '../runtime/native'
import { copyOf } from '../runtime/slab'
import { hot } from './hot-calls'
import type { ConsumeOptions, Delivery } from './channel'
import type { Endpoint } from './endpoint'
import { overdueTurn } from './fair-turn'
import { type Held, heldReader, type Reader } from './readers'
import { NOT_YET, type Receiver } from './receiver'
import { warn } from './warnings'

export type Handler = (message: Buffer, delivery: Delivery) => unknown
type LastDelivery = Delivery & { error?: unknown }

const { DEAD, FAILED, FINISHED, UNTRIED } = native
const DEFAULT_MAX_ATTEMPTS = 5
/** From this attempt on, an orphan is suspected of having killed its consumer. */
const SUSPECT_ATTEMPT = 3

export class Consumer {
  readonly #endpoint: Endpoint
  readonly #receiver: Receiver
  readonly #read: Reader<Held>
  readonly #handler: Handler
  readonly #signal: AbortSignal | undefined
  readonly #concurrency: number
  readonly #maxAttempts: number
  readonly #onDead: ConsumeOptions['onDead']
  #running = 0
  /** While a suspect is handled, no other message is taken: a crash would cost that message an attempt too. */
  #suspect: Held | undefined
  /** The first thing that `onDead` threw. */
  #failure: { reason: unknown } | undefined
  /** Ends the present wait for a handler. */
  #resume: (() => void) | undefined
  /** Ends the present wait for a message. */
  readonly #cancellers = new Set<() => void>()

  constructor(endpoint: Endpoint, receiver: Receiver, handler: Handler, options: ConsumeOptions) {
    this.#endpoint = endpoint
    this.#receiver = receiver
    this.#read = heldReader(endpoint)
    this.#handler = handler
    this.#signal = options.signal
    this.#concurrency = options.concurrency ?? 1
    this.#maxAttempts = options.maxAttempts ?? DEFAULT_MAX_ATTEMPTS
    this.#onDead = options.onDead
  }

  async run(): Promise<void> {
    const stopListening = this.#endpoint.onClose((): void => this.#resume?.())
    try {
      await this.#takeAll()
    } finally {
      while (this.#running > 0 && this.#endpoint.isOpen) await this.#nextVerdict()
      stopListening()
      native.stopTaking(this.#endpoint.id)
    }
    if (this.#failure !== undefined) throw this.#failure.reason
  }

  async #takeAll(): Promise<void> {
    while (this.#failure === undefined) {
      this.#endpoint.checkOpen()
      if (this.#signal?.aborted) throw this.#signal.reason
      const isBusy = this.#running >= this.#concurrency || this.#suspect !== undefined
      const pause = isBusy ? this.#nextVerdict() : overdueTurn()
      if (pause !== undefined) {
        await pause
        continue
      }
      // Linger only if no handler is running, because lingering blocks the event loop.
      let held = this.#receiver.now(this.#read, this.#running === 0)
      if (held === NOT_YET)
        held = await this.#receiver.later(this.#read, { signal: this.#signal }, this.#cancellers)
      if (held === undefined) return
      // If the channel was closed meanwhile, it has already taken the message back.
      this.#endpoint.checkOpen()
      this.#start(held)
    }
  }

  #nextVerdict(): Promise<void> {
    return new Promise<void>((resolve: () => void): void => void (this.#resume = resolve))
  }

  #start(held: Held): void {
    this.#running++
    if (held.isOrphan && held.attempt >= Math.min(SUSPECT_ATTEMPT, this.#maxAttempts)) this.#suspect = held
    if (held.attempt > this.#maxAttempts) return void this.#bury(held, { attempt: this.#maxAttempts })
    try {
      const handler = this.#handler
      const result = handler(this.#messageForHandler(held), { attempt: held.attempt })
      if (isThenable(result)) return this.#settleAfter(held, result)
    } catch (error) {
      return this.#fail(held, error)
    }
    this.#settle(held, FINISHED)
  }

  /**
   * Copies the message for its last attempt. The handler may change or transfer it, and `onDead` needs the original.
   */
  #messageForHandler({ message, attempt }: Held): Buffer {
    return attempt === this.#maxAttempts && this.#onDead !== undefined
      ? copyOf(message, this.#endpoint.subject)
      : message
  }

  #settleAfter(held: Held, result: PromiseLike<unknown>): void {
    Promise.resolve(result).then(
      (): void => this.#settle(held, FINISHED),
      (error: unknown): void => this.#fail(held, error),
    )
  }

  #fail(held: Held, error: unknown): void {
    if (this.#isAbort(error)) this.#settle(held, UNTRIED)
    else if (held.attempt < this.#maxAttempts) this.#settle(held, FAILED)
    else if (this.#endpoint.isOpen) void this.#bury(held, { attempt: held.attempt, error })
  }

  /** Whether the signal cut the handler short. That is not the message's fault, so the attempt does not count. */
  #isAbort(error: unknown): boolean {
    if (!this.#signal?.aborted) return false
    return error === this.#signal.reason || (error instanceof Error && error.cause === this.#signal.reason)
  }

  async #bury(held: Held, last: LastDelivery): Promise<void> {
    const onDead = this.#onDead
    try {
      const keepsKillingOnDead = native.beginBurial(this.#endpoint.id, held.receipt) > this.#maxAttempts
      if (onDead !== undefined && !keepsKillingOnDead) await onDead(held.message, last)
      else this.#warnOfDead(held, last)
    } catch (reason) {
      this.#failure ??= { reason }
      for (const cancel of this.#cancellers) cancel()
      return this.#settle(held, held.attempt > this.#maxAttempts ? UNTRIED : FAILED)
    }
    this.#settle(held, DEAD)
  }

  #warnOfDead({ message }: Held, last: LastDelivery): void {
    const { error } = last
    const thrown = error instanceof Error ? error.message : describe(error)
    const cause = 'error' in last ? `its handler threw: ${thrown}` : 'its consumer died'
    const what = `a message of ${message.length} bytes is dropped after attempt ${last.attempt}`
    const remedy =
      this.#onDead === undefined ? 'Give consume() an onDead to keep such' : 'Its onDead died too'
    warn({
      code: 'BYTEKEEL_MESSAGE_DEAD',
      message: `${this.#endpoint.subject}: ${what}; ${cause}. ${remedy}`,
    })
  }

  #settle(held: Held, verdict: number): void {
    hot.settle(this.#endpoint.id, held.receipt, verdict)
    this.#running--
    if (this.#suspect === held) this.#suspect = undefined
    this.#resume?.()
    this.#resume = undefined
    // This may have been the last message in flight.
    this.#receiver.retry()
  }
}

function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as Partial<PromiseLike<unknown>> | null | undefined)?.then === 'function'
}
