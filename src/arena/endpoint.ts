// One opener's end of a channel, topic or subscription, shared by its senders and receivers. Tracks whether it is open, and which calls
// wait.

import { BytekeelError } from '../runtime/errors'
import { native } from '../runtime/native'
import type { Opener } from './opener'
import { WaitQueue } from './wait-queue'

export class Endpoint {
  readonly opener: Opener
  /** The channel's number in native calls. */
  readonly id: number
  /** The channel's name in errors and warnings. */
  readonly subject: string
  /** This opener's requests that are sent on it, and wait for their replies. */
  unanswered: number = 0
  readonly #waitQueues: WaitQueue[] = []
  readonly #closeListeners = new Set<() => void>()
  readonly #onGone: () => void
  #isClosed = false

  /** `onGone` runs once, as the channel is closed or found to be removed. */
  constructor(opener: Opener, id: number, what: string, onGone: () => void) {
    this.opener = opener
    this.id = id
    this.subject = `${what} of ${opener.subject}`
    this.#onGone = onGone
    opener.add(this)
  }

  get isOpen(): boolean {
    return !this.#isClosed && this.opener.isOpen
  }

  checkOpen(): void {
    this.opener.checkOpen()
    if (this.#isClosed) throw this.#closedError()
  }

  newWaitQueue(goal: string, cause?: () => string): WaitQueue {
    const queue = new WaitQueue(goal, cause)
    this.#waitQueues.push(queue)
    return queue
  }

  /** Adds a close listener, for a call that waits outside the wait queues. Returns a function that removes the listener. */
  onClose(listener: () => void): () => void {
    const sets = [this.#closeListeners, this.opener.closeListeners]
    for (const listeners of sets) listeners.add(listener)
    return (): void => sets.forEach((listeners: Set<() => void>): boolean => listeners.delete(listener))
  }

  wake(): void {
    for (const queue of this.#waitQueues) queue.wake()
  }

  /** Called once the channel is removed. From then on, native calls treat it as ended and empty. */
  noticeRemoval(): void {
    this.#forget()
    this.wake()
  }

  close(): void {
    if (!this.isOpen) return
    this.#isClosed = true
    this.#forget()
    this.rejectAll(this.#closedError())
    for (const listener of this.#closeListeners) listener()
    native.closeChannel(this.id)
  }

  rejectAll(reason: unknown): void {
    for (const queue of this.#waitQueues) queue.rejectAll(reason)
  }

  #forget(): void {
    if (this.opener.forget(this)) this.#onGone()
  }

  #closedError(): BytekeelError {
    return new BytekeelError('ERR_CLOSED', `${this.subject} is closed`)
  }
}
