// Memory for the messages of one call with `reuse`: a small one is a copy in reused memory, and a large one is a view.

import { Buffer } from 'node:buffer'

import type { Endpoint } from './endpoint'
import { Inbox } from './inbox'
import type { View } from './lease'

/** A view costs about as much as a copy of this many bytes. */
const LARGEST_COPIED = 64 * 2 ** 10

export class Lender {
  readonly #endpoint: Endpoint
  readonly #inbox = new Inbox(2 * LARGEST_COPIED, LARGEST_COPIED)
  readonly #views = new Map<Buffer, View>()
  #lentCount = 0

  constructor(endpoint: Endpoint) {
    this.#endpoint = endpoint
  }

  /** Returns a message, which holds until `takeBack`, or a take's status. */
  lend(flags: number): Buffer | number {
    if (this.#lentCount === 0) this.#inbox.rewind()
    const outcome = this.#inbox.oneOrView(this.#endpoint, flags)
    if (typeof outcome === 'number') return outcome
    this.#lentCount++
    if (outcome instanceof Buffer) return outcome
    const view = outcome as View
    this.#views.set(view.bytes, view)
    return view.bytes
  }

  takeBack(message: Buffer): void {
    this.#lentCount--
    if (this.#views.size === 0) return
    this.#views.get(message)?.release()
    this.#views.delete(message)
  }

  /** Empties the views. Once the channel is closed, another consumer may finish their messages. */
  endViews(): void {
    for (const view of this.#views.values()) view.release()
    this.#views.clear()
  }
}
