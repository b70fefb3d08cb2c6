// One open log, shared by its AppendLog, iterators and streams. It has the calls that wait for a commit.

import { StoreOpener } from '../files/opener'
import { TickGroup } from '../files/tick-group'
import { native } from '../runtime/native'
import { hot } from './hot-calls'
import { CommitWatch } from './commit-watch'
import { LogStream } from './writable'

export class LogOpener extends StoreOpener {
  readonly isReadOnly: boolean
  readonly watch: CommitWatch
  /** How many of this tick's records are waiting for room. The tick's flush job gives their addresses, in order. */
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

  /**
   * Never blocks. Returns the record's address. If the ring is full, returns a promise of the address instead, which
   * resolves once the record is durable.
   */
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
    LogStream.emptyAllOf(this)
    this.#group.start()
    this.watch.close()
  }
}
