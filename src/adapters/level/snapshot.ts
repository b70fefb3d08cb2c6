// Level's explicit snapshots.

import * as abstractLevel from 'abstract-level'

import { invalidValue } from '../../runtime/errors'
import type { TreeOpener } from '../../tree/opener'
import { SnapshotSource } from '../../tree/source'

/** abstract-level exports this class, but declares only its interface. */
const { AbstractSnapshot } = abstractLevel as unknown as {
  AbstractSnapshot: new (options: unknown) => abstractLevel.AbstractSnapshot
}

export class Snapshot extends AbstractSnapshot {
  readonly #source: SnapshotSource

  constructor(source: SnapshotSource, options: unknown) {
    super(options)
    this.#source = source
  }

  /** What a call's `snapshot` option stands for, if it is given. */
  static sourceOf(snapshot: unknown, opener: TreeOpener): SnapshotSource | undefined {
    if (snapshot === undefined || snapshot === null) return undefined
    if (snapshot instanceof Snapshot && snapshot.#source.opener === opener) return snapshot.#source
    throw invalidValue('the snapshot belongs to another database')
  }

  async _close(): Promise<void> {
    this.#source.release()
  }
}
