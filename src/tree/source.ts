// What a read is made on: a tree as it is now, a snapshot of it, or a transaction.

import { BytekeelError } from '../runtime/errors'
import { hot } from './hot-calls'
import type { TreeOpener } from './opener'

export interface Source {
  /** The number by which native calls know it. Throws ERR_CLOSED once it is closed. */
  readonly id: number
  readonly opener: TreeOpener
  /** If it counts its writes, an iterator does not miss them. */
  readonly writes?: number
  checkOpen(): void
}

export class SnapshotSource implements Source {
  readonly opener: TreeOpener
  #id: number | undefined

  /** Unless `mayWait` is set, the snapshot may be taken on another thread, and a read of it then waits for that. */
  constructor(opener: TreeOpener, mayWait: boolean) {
    this.opener = opener
    this.#id = hot.takeSnapshot(opener.id, +mayWait)
  }

  get id(): number {
    this.opener.checkOpen()
    if (this.#id !== undefined) return this.#id
    throw new BytekeelError('ERR_CLOSED', `a snapshot of ${this.opener.subject} has been released`)
  }

  get isReleased(): boolean {
    return this.#id === undefined
  }

  checkOpen(): void {
    void this.id
  }

  release(): void {
    if (this.#id !== undefined) hot.releaseSnapshot(this.#id)
    this.#id = undefined
  }
}
