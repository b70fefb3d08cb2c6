// One open log, as its AppendLog, iterators and streams share it: the calls that wait on it.

import { StoreOpener } from '../files/opener'
import { TickGroup } from '../files/tick-group'
import { native } from '../runtime/native'
import { hot } from './hot-calls'
import { CommitWatch } from './commit-watch'

export class LogOpener extends StoreOpener {
  readonly isReadOnly: boolean
  readonly watch: CommitWatch
  /** Of this tick's records that have to wait for room. Its job gives their addresses. */
  #waitingCount = 0
  readonly #group = new TickGroup<number[]>((): number => {
    this.#waitingCount = 0
    return native.flushLog(this.id)
  })

  constructor(id: number, path: string, isReadOnly: boolean = false) {
    super('log', id, path)
    this.isReadOnly = isReadOnly
    this.watch = new CommitWatch(id, path, isReadOnly)
  }

  /** Never blocks. Returns the address or, where the ring is full, a promise that it is durable there. */
  enqueue(bytes: Uint8Array): number | Promise<number> {
    const address = hot.enqueue(this.id, bytes)
    if (address !== native.WAITING) return address
    const place = this.#waitingCount++
    return this.#group.join().then((addresses: number[]): number => addresses[place])
  }

  /** Resolves once all records so far are durable. */
  commit(): Promise<unknown> {
    this.checkOpen()
    return this.#group.join()
  }

  protected override beforeEnd(): void {
    this.#group.start()
    this.watch.close()
  }
}
