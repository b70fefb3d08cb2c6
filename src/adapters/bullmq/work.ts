// One transaction of the tree, which the calls of one tick share. Headers, jobs and events are written once, at its end.

import type { Transaction } from '../../tree/transaction'
import { Queue } from './queue'

export interface Members {
  /** This process, as the tree knows it. */
  readonly own: string
  isAlive(member: string): boolean
}

/** What a key held when this thread last wrote it, and the object that this stands for. */
export type Remembered = Map<string, [text: string, decoded: object]>

const MOST_EFFORT = 4000
const MOST_REMEMBERED = 10_000

export class Work {
  readonly transaction: Transaction<string>
  readonly members: Members
  /** Rises with each change, so that a call that throws can be seen to have changed nothing. */
  changes: number = 0
  /** How many calls it is to run, the present one included. */
  callsLeft: number = 1
  /** When the present call was made. Locks are judged by that, so that its wait for the tree costs it none. */
  askedAt: number = 0
  /** The keys that the present call has read and written, with one more for each KiB. */
  effort: number = 0
  /** The sections that it has written, and on which this thread may wait. */
  readonly news: string[] = []
  readonly #remembered: Remembered
  readonly #queues = new Map<string, Queue>()

  constructor(transaction: Transaction<string>, members: Members, remembered: Remembered) {
    this.#remembered = remembered
    this.transaction = transaction
    this.members = members
  }

  /** Whether a call that goes over many jobs should leave the rest to its next step. */
  get isSpent(): boolean {
    return this.effort >= MOST_EFFORT
  }

  queue(qualifiedName: string): Queue {
    let queue = this.#queues.get(qualifiedName)
    if (queue === undefined) this.#queues.set(qualifiedName, (queue = new Queue(this, qualifiedName)))
    return queue
  }

  /** Spares the decoding, if the key still holds this text. The object is forgotten, since its taker may change it. */
  recall<T>(key: string, text: string): T | undefined {
    const known = this.#remembered.get(key)
    return known !== undefined && this.#remembered.delete(key) && known[0] === text
      ? (known[1] as T)
      : undefined
  }

  remember(key: string, text: string, decoded: object): void {
    if (this.#remembered.size >= MOST_REMEMBERED) this.#remembered.clear()
    this.#remembered.set(key, [text, decoded])
  }

  finish(): void {
    for (const queue of this.#queues.values()) queue.finish()
  }
}
