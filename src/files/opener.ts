// One opener of a store, shared by all the objects that use it. It holds the store's number, and closes the store.

import { BytekeelError } from '../runtime/errors'
import { outcomeOf } from '../runtime/jobs'
import { native } from '../runtime/native'

export class StoreOpener {
  readonly path: string
  /** How messages name the store. */
  readonly subject: string
  #id: number | undefined
  #closing: Promise<unknown> | undefined
  #closeOutcome: Promise<unknown> | undefined

  constructor(kind: string, id: number, path: string) {
    this.#id = id
    this.path = path
    this.subject = `${kind} ${JSON.stringify(path)}`
  }

  /** The number by which native calls know the store. Throws ERR_CLOSED once the store is closed. */
  get id(): number {
    return this.#id ?? this.#throwClosed()
  }

  get isOpen(): boolean {
    return this.#id !== undefined
  }

  /** Settles as the first close() did. Call it only after that. */
  async whenClosed(): Promise<void> {
    await this.#closeOutcome
  }

  checkOpen(): void {
    if (this.#id === undefined) this.#throwClosed()
  }

  /** A second call waits for the first, but does not repeat its failure. */
  async close(): Promise<void> {
    if (this.#id === undefined) return void (await this.#closing)
    const outcome = (this.#closeOutcome = outcomeOf(native.closeStore(this.#end(), this.path)))
    this.#closing = outcome.catch((): void => {}).then((): void => (this.#closing = undefined))
    await outcome
  }

  closeSync(): void {
    if (this.#id !== undefined) native.closeStoreSync(this.#end())
    else if (this.#closing !== undefined) native.waitForJobs(this.path)
  }

  /** Called just before the close. It is a subclass's last chance to make native calls. */
  protected beforeEnd(): void {}

  #end(): number {
    const { id } = this
    this.beforeEnd()
    this.#id = undefined
    return id
  }

  #throwClosed(): never {
    throw new BytekeelError('ERR_CLOSED', `${this.subject} is closed`)
  }
}
