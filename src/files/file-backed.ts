// What all stores in files have in common.

import { invalidValue } from '../runtime/errors'
import { StoreOpener } from './opener'

/**
 * Threads of one process that open the same path for writing share one store, and the last close unlocks it. A second
 * process gets ERR_LOCKED after openTimeoutMs, unless it opens read-only or both say `shared`.
 */
export abstract class FileBacked implements Disposable, AsyncDisposable {
  /** The store's absolute path. */
  readonly path: string
  readonly #opener: StoreOpener

  /** @internal */
  protected constructor(opener: StoreOpener) {
    if (!(opener instanceof StoreOpener))
      throw invalidValue(`use ${new.target.name}.open or openSync, not new`)
    this.path = opener.path
    this.#opener = opener
  }

  /** For a read-only opener beside a writer: catches up with at least all that is durable. */
  abstract refresh(): void

  /** Makes everything durable, then unlocks. Closing twice is harmless; any other call gets ERR_CLOSED. */
  close(): Promise<void> {
    return this.#opener.close()
  }

  /** The same as close(), blocking. */
  closeSync(): void {
    this.#opener.closeSync()
  }

  /** The same as closeSync(). */
  [Symbol.dispose](): void {
    this.closeSync()
  }

  /** The same as close(). */
  [Symbol.asyncDispose](): Promise<void> {
    return this.close()
  }
}
