// One open arena, shared by its SharedArena, channels and leases. Owns the sweep timer and the waiting calls.

import type { WaitOptions } from '../runtime/arguments'
import { BytekeelError } from '../runtime/errors'
import type { Endpoint } from './endpoint'
import type { Handle } from './handle'
import { native, sharedWords } from '../runtime/native'
import { allocateResult, copyOf } from '../runtime/slab'
import { warnAtOnce } from '../runtime/warnings'
import { hot } from './hot-calls'
import { Sweeper } from './sweeper'
import { type Attempt, WaitQueue } from './wait-queue'
import { warnAtExit } from './warnings'

const MAX_WAITING_BYTES = 256 * 2 ** 20
/** A waiting message takes memory even if it is empty. */
const LEAST_BYTES_PER_MESSAGE = 256
/** A forged handle can claim any size. Above this size, check the handle before allocating. */
const TRUSTED_SIZE = 64 * 2 ** 10

const collected = new FinalizationRegistry<number>(native.forgetArena)

export class Opener {
  /** The arena's name in errors and warnings. */
  readonly subject: string
  /** The appends that wait for room. */
  readonly appenders: WaitQueue
  #id: number | undefined
  #waitingBytes = 0
  readonly #endpoints = new Map<number, Endpoint>()
  /** Also those of removed channels, whose handlers may still run. */
  readonly closeListeners: Set<() => void> = new Set()
  readonly #sweeper: Sweeper

  constructor(id: number, name: string | undefined, cleanupIntervalMs: number | undefined) {
    this.subject = name === undefined ? 'heap arena' : `arena ${JSON.stringify(name)}`
    this.appenders = new WaitQueue(`room in ${this.subject}`)
    this.#id = id
    this.#sweeper = new Sweeper(new WeakRef(this), cleanupIntervalMs)
    if (name !== undefined) warnAtExit()
    collected.register(this, id, this)
  }

  /** The arena's number in native calls. Throws ERR_CLOSED once the opener is closed. */
  get id(): number {
    return this.#id ?? this.#throwClosed()
  }

  get isOpen(): boolean {
    return this.#id !== undefined
  }

  checkOpen(): void {
    if (this.#id === undefined) this.#throwClosed()
  }

  add(endpoint: Endpoint): void {
    this.#endpoints.set(endpoint.id, endpoint)
  }

  /** Stops tracking the endpoint. Returns false if it was already forgotten. */
  forget(endpoint: Endpoint): boolean {
    return this.#endpoints.delete(endpoint.id)
  }

  /** Lets go of the channels that any process has removed. */
  noticeRemovals(): void {
    for (const id of native.closeRemovedChannels(this.id) ?? []) this.#endpoints.get(id)?.noticeRemoval()
  }

  /** Runs a sweep, and returns the number of chunks freed. */
  cleanup(): number {
    this.noticeRemovals()
    return native.cleanup(this.id)
  }

  /** Copies the messages and waits in the wait queue. Throws if too many bytes are waiting already. */
  waitWith<T>(
    messages: readonly Uint8Array[],
    queue: WaitQueue,
    options: WaitOptions,
    attemptWith: (copies: Uint8Array[]) => Attempt<T>,
    onLeave?: () => void,
  ): Promise<T> {
    native.checkSize(this.id, messages[0].length)
    if (this.#waitingBytes >= MAX_WAITING_BYTES) {
      const message = `${this.subject}: 256 MiB are waiting for room already; await earlier calls first`
      throw new BytekeelError('ERR_OUT_OF_MEMORY', message)
    }
    let charge = 0
    const copies = messages.map((bytes: Uint8Array): Uint8Array => {
      const copy = copyOf(bytes, this.subject)
      charge += Math.max(copy.length, LEAST_BYTES_PER_MESSAGE)
      return copy
    })
    this.#waitingBytes += charge
    return queue.join(attemptWith(copies), options, {
      onLeave: (): void => ((this.#waitingBytes -= charge), onLeave?.()),
    })
  }

  resolve(handle: Handle): Buffer | undefined {
    const id = this.id
    handle.toWords(sharedWords)
    if (handle.size > TRUSTED_SIZE && !native.contains(id)) return undefined
    const copy = allocateResult(handle.size, this.subject)
    return hot.resolveInto(id, copy) ? copy : undefined
  }

  acknowledge(handle: Handle): boolean {
    handle.toWords(sharedWords)
    return hot.acknowledge(this.id) !== 0
  }

  close(): void {
    if (this.#id === undefined) return
    const id = this.#id
    this.#id = undefined
    this.#sweeper.stop()
    collected.unregister(this)
    this.appenders.rejectAll(this.#closedError())
    for (const endpoint of this.#endpoints.values()) endpoint.rejectAll(this.#closedError())
    for (const listener of this.closeListeners) listener()
    native.closeArena(id).forEach(warnAtOnce)
  }

  #closedError(): BytekeelError {
    return new BytekeelError('ERR_CLOSED', `${this.subject} is closed`)
  }

  #throwClosed(): never {
    throw this.#closedError()
  }
}
