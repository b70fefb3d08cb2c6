// What a consumer needs of a channel in an arena.

import { native } from '../runtime/native'
import type { Endpoint } from './endpoint'
import { hot } from './hot-calls'
import { Lender } from './lender'
import { heldReader, type Reader } from './readers'
import { NOT_YET, type Receiver } from './receiver'
import type { Held, Supply, Taken } from './supply'
import { UnsentReplies } from './unsent-replies'

const { DONE, FINISHED } = native

export class ChannelSupply implements Supply {
  readonly subject: string
  readonly lends: boolean
  readonly callerCheckMs = 25
  readonly #endpoint: Endpoint
  readonly #receiver: Receiver
  readonly #lender: Lender | undefined
  readonly #read: Reader<Held>
  readonly #unsent: UnsentReplies

  constructor(endpoint: Endpoint, receiver: Receiver, lends: boolean) {
    this.subject = endpoint.subject
    this.lends = lends
    this.#endpoint = endpoint
    this.#receiver = receiver
    this.#lender = lends ? new Lender(endpoint) : undefined
    this.#read = heldReader(endpoint, this.#lender)
    this.#unsent = new UnsentReplies(endpoint, (): void => receiver.retry())
  }

  get isOpen(): boolean {
    return this.#endpoint.isOpen
  }

  checkOpen(): void {
    this.#endpoint.checkOpen()
  }

  onClose(listener: () => void): () => void {
    return this.#endpoint.onClose((): void => {
      this.#lender?.endViews()
      this.#unsent.abandon()
      listener()
    })
  }

  now(mayLinger: boolean): Taken {
    return this.#unsent.areTooMany ? NOT_YET : this.#receiver.now(this.#read, mayLinger)
  }

  later(signal: AbortSignal | undefined, cancellers: Set<() => void>): Promise<Taken> {
    if (this.#unsent.areTooMany) return this.#unsent.nextLook().then((): Taken => NOT_YET)
    return this.#receiver.later(this.#read, { signal }, cancellers)
  }

  retry(): void {
    this.#receiver.retry()
  }

  takeBack(held: Held): void {
    this.#lender?.takeBack(held.message)
  }

  settle(held: Held, verdict: number): void {
    hot.settle(this.#endpoint.id, held.receipt, verdict)
  }

  answer(held: Held, kind: number, reply: Uint8Array): void {
    const status = hot.answer(this.#endpoint.id, held.receipt, kind, reply)
    const hasToWait = status !== DONE && this.#unsent.add(held.receipt, kind, reply, status)
    // Only now, since the reply may lie in the request's own Buffer.
    this.takeBack(held)
    if (!hasToWait) this.settle(held, FINISHED)
  }

  isAwaited(held: Held): boolean {
    return native.callerOf(this.#endpoint.id, held.receipt) !== null
  }

  setAttempts(held: Held, attempts: number): void {
    native.setAttempts(this.#endpoint.id, held.receipt, attempts)
  }

  beginDeadLetter(held: Held): number {
    return native.beginDeadLetter(this.#endpoint.id, held.receipt)
  }

  async stop(): Promise<void> {
    await this.#unsent.finish()
    native.stopTaking(this.#endpoint.id)
  }
}
