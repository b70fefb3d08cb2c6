// A durable append log in a folder.

import type { Writable } from 'node:stream'

import { checkOptions } from '../runtime/arguments'
import { type Bytes, toBytes } from '../runtime/bytes'
import { BytekeelError } from '../runtime/errors'
import { FileBacked } from '../files/file-backed'
import { Opening } from '../files/opening'
import type { Path } from '../files/options'
import { outcomeOf } from '../runtime/jobs'
import { native } from '../runtime/native'
import { warnOnce } from '../runtime/warnings'
import { putMany } from './batch'
import { hot } from './hot-calls'
import { Cursor, type LogRecord, readRecord } from './cursor'
import { Follower } from './follower'
import { LogOpener } from './opener'
import {
  checkAddress,
  FOLLOW_CHECKS,
  LOG_CHECKS,
  type LogOptions,
  type LogStats,
  RECORDS_CHECKS,
} from './options'
import { LogStream } from './writable'

const { MAX_TEXT_LENGTH } = native

const opening = new Opening<LogOptions, LogOpener>({
  pathName: 'directory',
  checks: LOG_CHECKS,
  openNatively: native.openLog,
  makeOpener: (id: number, path: string, { readOnly }: LogOptions): LogOpener =>
    warnIfDeleted(new LogOpener(id, path, readOnly)),
})

function warnIfDeleted(opener: LogOpener): LogOpener {
  const bytes = native.skippedLogBytes(opener.id)
  if (bytes === 0) return opener
  const fact = `another program has deleted its oldest segments, so it opens without ${bytes} bytes`
  const message = `${opener.subject}: ${fact}; use retainBytes, retainMs or trim() instead`
  warnOnce({ code: 'BYTEKEEL_DATA_LOST', message })
  return opener
}

/** Checksummed records, appended at the speed of the device. All the threads of a process fill the same ring, and with `shared` all processes do. */
export class AppendLog extends FileBacked {
  readonly #opener: LogOpener

  private constructor(opener: LogOpener) {
    super(opener)
    this.#opener = opener
  }

  /** Creates the log and its folders where they are missing, unless read-only. */
  static async open(directory: Path, options?: LogOptions): Promise<AppendLog> {
    return new AppendLog(await opening.soon(directory, options))
  }

  /** The same as open(), blocking. */
  static openSync(directory: Path, options?: LogOptions): AppendLog {
    return new AppendLog(opening.now(directory, options))
  }

  /**
   * Stages a record of 0 to 256 MiB and returns its address. Addresses rise and are not contiguous.
   * With autoFlush, the record outlives the process from then on, however that ends.
   * With every buffer busy it waits for the disk. Without autoFlush it throws ERR_RING_EXHAUSTED instead,
   * or ERR_DATA_TOO_LARGE for a record that the whole ring could not hold.
   */
  put(data: Bytes): number {
    if (typeof data === 'string' && data.length <= MAX_TEXT_LENGTH) return hot.putText(this.#opener.id, data)
    return hot.put(this.#opener.id, toBytes(data))
  }

  /**
   * As put() for each, and no other writer's records come between them. Returns their addresses. Together they may take
   * 256 MiB. If the call is refused, none of them is staged.
   */
  putMany(records: readonly Bytes[]): number[] {
    return putMany(this.#opener, records)
  }

  /**
   * Resolves with the record's address once it is durable. It never blocks the event loop. If more than 256 MiB would
   * be waiting for the disk, it rejects with ERR_RING_EXHAUSTED.
   */
  append(data: Bytes): Promise<number> {
    try {
      const address = this.#opener.enqueue(toBytes(data))
      return typeof address === 'number' ? this.#opener.commit().then((): number => address) : address
    } catch (error) {
      return Promise.reject(error)
    }
  }

  /** Makes every record staged so far durable. Concurrent callers share one sync. */
  async flush(): Promise<void> {
    await this.#opener.commit()
  }

  /** The same as flush(), blocking. */
  flushSync(): void {
    native.flushLogSync(this.#opener.id)
  }

  /**
   * A stream that writes one record for each chunk, with backpressure. 'finish' means that all are durable. Ending the
   * stream leaves the log open. What it has buffered when the log is closed, or the process exits, goes into the log.
   */
  writable(): Writable {
    this.#opener.checkOpen()
    if (this.#opener.isReadOnly)
      throw new BytekeelError('ERR_READ_ONLY', `${this.#opener.subject}: it is open read-only`)
    return new LogStream(this.#opener)
  }

  /** Reads the record at this address, even one that is only staged. Returns undefined if no record starts there. */
  read(address: number): Buffer | undefined {
    return readRecord(this.#opener, checkAddress(address, 'address'))
  }

  /**
   * The records at and after `from`, by default all, up to where the log ends now; staged ones too.
   * Throws ERR_NOT_FOUND rather than skip records that were trimmed.
   */
  records(options?: { from?: number }): IterableIterator<LogRecord> {
    const { from } = checkOptions(options, RECORDS_CHECKS)
    const { start, end } = native.refreshLog(this.#opener.id)
    return new Cursor(this.#opener, from ?? start, end)
  }

  /**
   * Yields the durable records, and then new ones as they become durable. A read-only opener can follow a writer in
   * another process. It throws the signal's reason on abort, and ERR_CLOSED after close(). It reads on another thread.
   * Waiting keeps the process alive.
   */
  follow(options?: { from?: number; signal?: AbortSignal }): AsyncIterableIterator<LogRecord> {
    const { from, signal } = checkOptions(options, FOLLOW_CHECKS)
    const { start } = native.refreshLog(this.#opener.id)
    return new Follower(this.#opener, from ?? start, signal)
  }

  /** Removes the segments that lie wholly before the address, and with them the records that start in them. */
  async trim(before: number): Promise<void> {
    const { id, path } = this.#opener
    await outcomeOf(native.trimLog(id, path, checkAddress(before, 'before')))
  }

  /** The same as trim(), blocking. */
  trimSync(before: number): void {
    native.trimLogSync(this.#opener.id, checkAddress(before, 'before'))
  }

  /** For a read-only opener beside a writer: catches up with all that is durable. records() and follow() do so too. */
  refresh(): void {
    native.refreshLog(this.#opener.id)
  }

  /** The addresses, the ring, and the kind of I/O in use. */
  stats(): LogStats {
    return native.logStats(this.#opener.id)
  }
}
