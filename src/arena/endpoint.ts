// One opener's end of a channel, as its senders and receivers share it: its life, and its waiting calls.

import { BytekeelError } from '../runtime/errors'
import { native } from '../runtime/native'
import type { Opener } from './opener'
import { WaitingLine } from './waiting-line'

export class Endpoint {
  readonly opener: Opener
  /** The number by which native calls know it. */
  readonly id: number
  /** How messages name the channel. */
  readonly subject: string
  readonly #lines: WaitingLine[] = []
  readonly #closeListeners = new Set<() => void>()
  readonly #onGone: () => void
  #isClosed = false

  /** `onGone` runs once, as the channel is closed or found to be removed. */
  constructor(opener: Opener, name: string, capacity: number, onGone: () => void) {
    this.opener = opener
    this.id = native.openChannel(opener.id, name, capacity)
    this.subject = `channel ${JSON.stringify(name)} of ${opener.subject}`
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

  newLine(goal: string): WaitingLine {
    const line = new WaitingLine(goal)
    this.#lines.push(line)
    return line
  }

  /** For a call that waits outside the lines. Returns the function that takes the listener back. */
  onClose(listener: () => void): () => void {
    this.#closeListeners.add(listener)
    return (): void => void this.#closeListeners.delete(listener)
  }

  wake(): void {
    for (const line of this.#lines) line.wake()
  }

  /** From now on native calls take the channel for ended and drained. */
  noticeRemoval(): void {
    this.#forget()
    this.wake()
  }

  close(): void {
    if (!this.isOpen) return
    this.#isClosed = true
    this.#forget()
    this.rejectAll(this.#closedError())
    native.closeChannel(this.id)
  }

  rejectAll(reason: unknown): void {
    for (const line of this.#lines) line.rejectAll(reason)
    for (const listener of this.#closeListeners) listener()
  }

  #forget(): void {
    if (this.opener.forget(this)) this.#onGone()
  }

  #closedError(): BytekeelError {
    return new BytekeelError('ERR_CLOSED', `${this.subject} is closed`)
  }
}
