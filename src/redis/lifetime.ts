// Whether a channel or topic in Redis is open, and what its close must tell and wait for.

import { BytekeelError } from '../runtime/errors'

export class Lifetime {
  /** Its name in errors and warnings. */
  readonly subject: string
  readonly #listeners = new Set<(reason: BytekeelError) => unknown>()
  #closing: Promise<unknown> | undefined
  #isOpen = true

  constructor(subject: string) {
    this.subject = subject
  }

  get isOpen(): boolean {
    return this.#isOpen
  }

  checkOpen(): void {
    if (!this.#isOpen) throw this.#closedError()
  }

  /** `close` waits for a promise that the listener returns. This returns a function that removes the listener. */
  onClose(listener: (reason: BytekeelError) => unknown): () => void {
    this.#listeners.add(listener)
    return (): void => void this.#listeners.delete(listener)
  }

  async close(): Promise<void> {
    this.#isOpen = false
    const tell = (listener: (reason: BytekeelError) => unknown): unknown => listener(this.#closedError())
    await (this.#closing ??= Promise.allSettled([...this.#listeners].map(tell)))
  }

  #closedError(): BytekeelError {
    return new BytekeelError('ERR_CLOSED', `${this.subject} is closed`)
  }
}
