// The messages that a consumer has fetched and not yet started, and how many it should fetch next.

import type { Held } from '../arena/supply'

export interface Entry extends Held {
  id: string
  /** A request's caller and number, or empty. */
  ticket: string
}

const MOST_MESSAGES = 1000
const MOST_BYTES = 2 ** 20
/** A batch that is used up within this time makes the next one larger. */
const QUICK_MS = 20
/** After this long, another consumer should have them. */
const STALE_MS = 100

export class ReadAhead {
  /** How many to fetch. */
  wanted: number = 1
  readonly #most: number
  #entries: Entry[] = []
  #next = 0
  #filledAt = 0

  /** A consumer's death costs each message that it has fetched an attempt, so one with a single attempt reads none ahead. */
  constructor(maxAttempts: number | undefined) {
    this.#most = maxAttempts === 1 ? 1 : MOST_MESSAGES
  }

  get first(): Entry | undefined {
    return this.#entries[this.#next]
  }

  get all(): Entry[] {
    return this.#entries.slice(this.#next)
  }

  get isStale(): boolean {
    return this.first !== undefined && performance.now() - this.#filledAt > STALE_MS
  }

  add(entries: Entry[]): void {
    if (this.first === undefined) this.#filledAt = performance.now()
    this.#entries = [...this.all, ...entries]
    this.#next = 0
  }

  /** One that is delivered again goes before those that have had no attempt. */
  addFirst(entry: Entry): void {
    this.add([])
    this.#entries.unshift(entry)
  }

  shift(): Entry {
    const entry = this.#entries[this.#next++]
    if (this.first === undefined) this.#noteEmpty()
    return entry
  }

  /** Returns those that it has removed. */
  remove(isUnwanted: (entry: Entry) => boolean): Entry[] {
    const { all } = this
    this.#entries = all.filter((entry: Entry): boolean => !isUnwanted(entry))
    this.#next = 0
    return all.filter(isUnwanted)
  }

  takeAll(): Entry[] {
    const { all } = this
    this.#entries = []
    this.#next = 0
    this.wanted = 1
    return all
  }

  #noteEmpty(): void {
    const count = this.#entries.length
    const bytes = this.#entries.reduce((sum: number, { message }: Entry): number => sum + message.length, 1)
    const byTime =
      performance.now() - this.#filledAt > QUICK_MS ? count / 4 : Math.max(2 * count, this.wanted)
    this.takeAll()
    this.wanted = Math.ceil(Math.min(byTime, (count * MOST_BYTES) / bytes, this.#most))
  }
}
