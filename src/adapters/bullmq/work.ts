// One transaction of the tree, which the calls of one tick share. Headers, jobs and events are written once, at its end.

import type { Transaction } from '../../tree/transaction'
import { Queue } from './queue'

export interface Members {
  /** This process, as the tree knows it. */
  readonly own: string
  isAlive(member: string): boolean
}

export class Work {
  readonly transaction: Transaction<string>
  readonly members: Members
  /** Rises with each change, so that a call that throws can be seen to have changed nothing. */
  changes: number = 0
  /** The sections that it has written, and on which this thread may wait. */
  readonly news: string[] = []
  readonly #queues = new Map<string, Queue>()

  constructor(transaction: Transaction<string>, members: Members) {
    this.transaction = transaction
    this.members = members
  }

  queue(qualifiedName: string): Queue {
    let queue = this.#queues.get(qualifiedName)
    if (queue === undefined) this.#queues.set(qualifiedName, (queue = new Queue(this, qualifiedName)))
    return queue
  }

  finish(): void {
    for (const queue of this.#queues.values()) queue.finish()
  }
}
