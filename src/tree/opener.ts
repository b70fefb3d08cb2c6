// The state that a PathTree shares with its iterators: the encodings, and the flush that callers wait on.

import { StoreOpener } from '../files/opener'
import { Opening } from '../files/opening'
import { TickGroup } from '../files/tick-group'
import { native } from '../runtime/native'
import { type Encoding, ENCODINGS } from './encodings'
import { TREE_CHECKS, type TreeOptions } from './options'
import type { Source } from './source'

export class TreeOpener extends StoreOpener implements Source {
  readonly opener: TreeOpener = this
  readonly keys: Encoding
  readonly values: Encoding
  readonly hasTextKeys: boolean
  /** The one whose work is running. */
  transaction: { abandon(): void } | undefined
  readonly #group = new TickGroup<void>((): number => native.flushTree(this.id))

  constructor(id: number, path: string, { keyEncoding = 'utf8', valueEncoding = 'buffer' }: TreeOptions) {
    super('tree', id, path)
    this.keys = ENCODINGS[keyEncoding]
    this.values = ENCODINGS[valueEncoding]
    this.hasTextKeys = keyEncoding === 'utf8'
  }

  /** Resolves once all writes so far are durable. */
  commit(): Promise<void> {
    this.checkOpen()
    return this.#group.join()
  }

  protected override beforeEnd(): void {
    this.transaction?.abandon()
    this.#group.start()
  }
}

export const opening: Opening<TreeOptions, TreeOpener> = new Opening<TreeOptions, TreeOpener>({
  pathName: 'directory',
  checks: TREE_CHECKS,
  openNatively: native.openTree,
  makeOpener: (id: number, path: string, options: TreeOptions): TreeOpener =>
    new TreeOpener(id, path, options),
})
