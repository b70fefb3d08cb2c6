// A log as a stream: one record for each chunk.

import { Writable } from 'node:stream'

import { toBytes } from '../runtime/bytes'
import { BytekeelError } from '../runtime/errors'
import { native } from '../runtime/native'
import { afterPromises } from '../runtime/timers'
import { warnAtOnce } from '../runtime/warnings'
import type { LogOpener } from './opener'

type Callback = (error?: Error | null) => void

/** For each open log that has had a stream, the streams that may be holding chunks back. */
const holders = new Map<LogOpener, Set<LogStream>>()
let isExiting = false

export class LogStream extends Writable {
  readonly #opener: LogOpener
  /** That of the chunk which waits for room. The later ones are buffered until it is called. */
  #callback: Callback | undefined
  #isEmptying = false

  constructor(opener: LogOpener) {
    super()
    this.#opener = opener
    if (holders.size === 0) process.on('exit', emptyAll)
    if (!holders.has(opener)) holders.set(opener, new Set())
  }

  /** Gives the log all that its streams have buffered. Call it just before the close. */
  static emptyAllOf(opener: LogOpener): void {
    for (const stream of holders.get(opener) ?? []) stream.#empty()
    if (holders.delete(opener) && holders.size === 0) process.off('exit', emptyAll)
  }

  override _write(chunk: Buffer, _encoding: BufferEncoding, callback: Callback): void {
    const mayPushBack = !this.#isEmptying && !isExiting
    let outcome: number | Promise<number>
    try {
      outcome = this.#enqueue(toBytes(chunk), mayPushBack)
    } catch (error) {
      return callback(warnIfExiting(error as Error))
    }
    if (typeof outcome === 'number') return callback()
    outcome.then(
      (): void => this.#resume(),
      (error: Error): void => this.#resume(error),
    )
    if (!mayPushBack) return callback(this.#flushIfExiting())
    this.#callback = callback
    holders.get(this.#opener)?.add(this)
  }

  override _final(callback: Callback): void {
    const durable = this.#opener.isOpen ? this.#opener.commit() : this.#opener.whenClosed()
    durable.then((): void => callback(), callback)
  }

  override cork(): void {
    holders.get(this.#opener)?.add(this)
    super.cork()
  }

  override uncork(): void {
    super.uncork()
    this.#forgetIfEmpty()
  }

  /** A source that writes at each 'drain' would keep the stream from ever being empty. */
  override emit(event: string | symbol, ...values: unknown[]): boolean {
    if (event !== 'drain' || !this.#isEmptying) return super.emit(event, ...values)
    afterPromises((): boolean => super.emit(event))
    return true
  }

  #enqueue(bytes: Uint8Array, mayPushBack: boolean): number | Promise<number> {
    try {
      return this.#opener.enqueue(bytes)
    } catch (error) {
      if (mayPushBack || !(error instanceof BytekeelError && error.code === 'ERR_RING_EXHAUSTED')) throw error
      native.flushLogSync(this.#opener.id)
      return this.#opener.enqueue(bytes)
    }
  }

  /** At the exit no promise settles, so only a flush can tell whether the chunks that wait got into the log. */
  #flushIfExiting(): Error | undefined {
    try {
      if (isExiting) native.flushLogSync(this.#opener.id)
      return undefined
    } catch (error) {
      return warnIfExiting(error as Error)
    }
  }

  #resume(error?: Error): void {
    const callback = this.#callback
    this.#callback = undefined
    if (callback !== undefined) callback(error)
    else if (error !== undefined) this.destroy(error)
    this.#forgetIfEmpty()
  }

  #forgetIfEmpty(): void {
    if (this.#callback === undefined && this.writableCorked === 0) holders.get(this.#opener)?.delete(this)
  }

  #empty(): void {
    this.#isEmptying = true
    while (this.writableCorked > 0) this.uncork()
    if (this.#callback !== undefined) this.#resume(this.#flushIfExiting())
    this.#isEmptying = false
  }
}

function warnIfExiting(error: Error): Error {
  const message = `a stream may have lost its last chunks at the exit: ${error.message}`
  if (isExiting) warnAtOnce({ code: 'BYTEKEEL_DATA_LOST', message })
  return error
}

function emptyAll(): void {
  isExiting = true
  for (const opener of holders.keys()) LogStream.emptyAllOf(opener)
}
