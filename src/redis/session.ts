// What the channels and topics of one RedisArena share: its keys, its main connection, and its hold on the event loop.

import { BytekeelError } from '../runtime/errors'
import { after, LoopHold } from '../runtime/timers'
import { warnOnce } from '../runtime/warnings'
import { type Address, type Argument, Connection, Outage } from './connection'

const RETRY_MS = 100
const MAX_WAITING_BYTES = 256 * 2 ** 20

export class Session {
  /** The arena's name in errors and warnings. */
  readonly subject: string
  /** Starts each key. */
  readonly prefix: string
  readonly database: number
  readonly heartbeatTimeoutMs: number
  readonly main: Connection
  readonly #address: Address
  readonly #connections = new Set<Connection>()
  readonly #hold = new LoopHold()
  #holders = 0
  #waitingBytes = 0
  #isClosed = false

  constructor(name: string, address: Address, heartbeatTimeoutMs: number) {
    this.subject = `Redis arena ${JSON.stringify(name)}`
    this.prefix = `bytekeel:1:{${encodeURIComponent(name)}}:`
    this.database = address.database ?? Number(address.url?.match(/\/\/[^/]*\/(\d+)/)?.[1] ?? 0)
    this.heartbeatTimeoutMs = heartbeatTimeoutMs
    this.#address = address
    this.main = this.connect()
  }

  connect(onLoss?: () => void): Connection {
    const connection = new Connection(this.#address, this.subject, onLoss)
    if (this.#isClosed) connection.close()
    else this.#connections.add(connection)
    return connection
  }

  disconnect(connection: Connection): void {
    this.#connections.delete(connection)
    connection.close()
  }

  run<T>(script: string, keys: string[], ...values: Argument[]): Promise<T> {
    return this.main.call('EVAL', script, `${keys.length}`, ...keys, ...values)
  }

  /** Resolves when it is time to try again. Throws a failure that is no outage. */
  async sitOut(failure: unknown): Promise<void> {
    if (!(failure instanceof Outage)) throw failure
    const message = `${this.subject}: Redis is unreachable, and calls wait for it: ${failure.message}`
    warnOnce({ code: 'BYTEKEEL_REDIS_AWAY', message })
    await sleep(RETRY_MS)
  }

  /** Tries until Redis answers, or the arena is closed. */
  async persist<T>(attempt: () => Promise<T>): Promise<T> {
    for (;;) {
      try {
        return await attempt()
      } catch (failure) {
        await this.sitOut(failure)
      }
    }
  }

  /** Keeps the process alive until the work has settled, or the arena is closed. */
  async holding<T>(work: Promise<T>): Promise<T> {
    this.#holders++
    this.#hold.set(!this.#isClosed)
    try {
      return await work
    } finally {
      this.#hold.set(--this.#holders > 0 && !this.#isClosed)
    }
  }

  /** Counts bytes that wait to be sent; a negative number takes them off. */
  addWaiting(bytes: number): void {
    if (bytes > 0 && this.#waitingBytes >= MAX_WAITING_BYTES) {
      const message = `${this.subject}: 256 MiB are waiting to be sent already; await earlier calls first`
      throw new BytekeelError('ERR_OUT_OF_MEMORY', message)
    }
    this.#waitingBytes += bytes
  }

  close(): void {
    this.#isClosed = true
    this.#hold.set(false)
    for (const connection of this.#connections) this.disconnect(connection)
  }
}

/** It does not keep the process alive. */
export function sleep(delayMs: number): Promise<void> {
  return new Promise((resolve: () => void): void => void after(delayMs, resolve))
}
