// The sending end of a channel or topic in Redis. The messages of one tick go as one batch, and batches one at a time.

import { Buffer } from 'node:buffer'

import type { Codec } from '../arena/codec'
import { withSentCount } from '../arena/outbox'
import { onAbort } from '../runtime/abort'
import { checkWaitOptions, WAIT_CHECKS, type WaitOptions } from '../runtime/arguments'
import { toBytes } from '../runtime/bytes'
import { BytekeelError, invalidType } from '../runtime/errors'
import { afterPromises, afterTimeout } from '../runtime/timers'
import { Outage } from './connection'
import { type Session, sleep } from './session'

/** Resolves with how many of the packed messages Redis has taken; or with -1 to be given a batch again at once. */
export type Deliver = (pieces: Buffer[], count: number) => Promise<number>

/** One call's messages. Each is a request's number or 0, its size, and its bytes. */
interface PendingSend {
  packed: Buffer
  sent: number
  sentBytes: number
  isSettled: boolean
  settle(failure?: { reason: unknown }): void
}

export const HEADER_BYTES = 8
/** Redis disconnects a subscriber that has 32 MiB waiting, and takes no value over 512 MiB. */
export const MAX_MESSAGE_BYTES: Record<'channel' | 'topic', number> = {
  channel: 256 * 2 ** 20,
  topic: 8 * 2 ** 20,
}
const BATCH_MESSAGES = 1000
const BATCH_BYTES = 2 ** 20
/** A waiting call takes memory even if its message is empty. */
const OVERHEAD_BYTES_PER_SEND = 256
const LONGEST_POLL_MS = 50

export class Outbox {
  readonly #session: Session
  readonly #subject: string
  readonly #mostBytes: number
  readonly #deliver: Deliver
  readonly #sends = new Set<PendingSend>()
  #draining: Promise<void> | undefined
  /** While it is set, a call that would have to wait is rejected with it. */
  #refusal: BytekeelError | undefined

  constructor(session: Session, subject: string, mostBytes: number, deliver: Deliver) {
    this.#session = session
    this.#subject = subject
    this.#mostBytes = mostBytes
    this.#deliver = deliver
  }

  send(message: unknown, codec: Codec | undefined, options: unknown): Promise<void> {
    try {
      const wait = checkWaitOptions(options, WAIT_CHECKS)
      return this.add([toBytes(codec === undefined ? message : codec.encodeBriefly(message))], 0, wait)
    } catch (error) {
      return Promise.reject(error)
    }
  }

  async sendMany(messages: unknown, codec: Codec | undefined, options: unknown): Promise<void> {
    let sent = 0
    try {
      const wait = checkWaitOptions(options, WAIT_CHECKS)
      if (!Array.isArray(messages)) throw invalidType('messages', 'an array', messages)
      const encode = (message: unknown): Uint8Array =>
        toBytes(codec === undefined ? message : codec.encode(message), 'each message')
      await this.add(Array.from(messages, encode), 0, wait, (count: number): unknown => (sent = count))
    } catch (error) {
      throw withSentCount(error, sent)
    }
  }

  /** May throw. `onEnd` hears how many were sent. */
  add(
    messages: Uint8Array[],
    number: number,
    { signal, timeoutMs }: WaitOptions,
    onEnd?: (sent: number) => void,
  ): Promise<void> {
    if (this.#refusal !== undefined) throw this.#refusal
    if (messages.length === 0) return Promise.resolve()
    const packed = this.#pack(messages, number)
    this.#session.addWaiting(packed.length + OVERHEAD_BYTES_PER_SEND)
    return new Promise((resolve: () => void, reject: (reason: unknown) => void): void => {
      const settle = (failure?: { reason: unknown }): void => {
        if (pending.isSettled) return
        pending.isSettled = this.#sends.delete(pending)
        this.#session.addWaiting(-packed.length - OVERHEAD_BYTES_PER_SEND)
        forgetSignal?.()
        cancelTimeout?.()
        onEnd?.(pending.sent)
        if (failure === undefined) resolve()
        else reject(failure.reason)
      }
      const pending = { packed, sent: 0, sentBytes: 0, isSettled: false, settle }
      const forgetSignal = signal && onAbort(signal, (): void => settle({ reason: signal.reason }))
      const cancelTimeout = afterTimeout(timeoutMs, (): void => settle({ reason: this.#timeout(timeoutMs) }))
      this.#sends.add(pending)
      this.#draining ??= this.#session.holding(this.#drain())
    })
  }

  /** Sends what Redis takes without a wait. The rest, and each later call, is rejected. */
  async finish(reason: BytekeelError): Promise<void> {
    this.#refusal = reason
    await this.#draining
  }

  #pack(messages: Uint8Array[], number: number): Buffer {
    let size = 0
    for (const { length } of messages) {
      if (length > this.#mostBytes) {
        const message = `${this.#subject}: a message of ${length} bytes is over the limit of ${this.#mostBytes}`
        throw new BytekeelError('ERR_DATA_TOO_LARGE', message)
      }
      size += HEADER_BYTES + length
    }
    const packed = Buffer.allocUnsafe(size)
    let at = 0
    for (const message of messages) {
      at = packed.writeUInt32BE(message.length, packed.writeUInt32BE(number, at))
      packed.set(message, at)
      at += message.length
    }
    return packed
  }

  async #drain(): Promise<void> {
    for (let pollMs = 1; ;) {
      await new Promise<void>(afterPromises)
      if (this.#sends.size === 0) break
      try {
        const count = await this.#sendBatch()
        if (count === 0 && this.#refusal !== undefined) this.#rejectAll(this.#refusal)
        else if (count === 0) await sleep(pollMs)
        pollMs = count === 0 ? Math.min(2 * pollMs, LONGEST_POLL_MS) : 1
      } catch (failure) {
        if (failure instanceof Outage && this.#refusal === undefined) await this.#session.sitOut(failure)
        else this.#rejectAll(failure instanceof Outage ? this.#refusal : failure)
      }
    }
    this.#draining = undefined
  }

  async #sendBatch(): Promise<number> {
    const [owners, pieces]: [PendingSend[], Buffer[]] = [[], []]
    let bytes = 0
    for (const pending of this.#sends) {
      let end = pending.sentBytes
      while (
        end < pending.packed.length &&
        owners.length < BATCH_MESSAGES &&
        bytes + end - pending.sentBytes < BATCH_BYTES
      ) {
        end = endOfMessage(pending.packed, end)
        owners.push(pending)
      }
      pieces.push(pending.packed.subarray(pending.sentBytes, end))
      bytes += end - pending.sentBytes
      if (end < pending.packed.length) break
    }
    const count = await this.#deliver(pieces, owners.length)
    for (const pending of owners.slice(0, Math.max(count, 0))) {
      pending.sent++
      pending.sentBytes = endOfMessage(pending.packed, pending.sentBytes)
      if (pending.sentBytes === pending.packed.length) pending.settle()
    }
    return count
  }

  #rejectAll(reason: unknown): void {
    for (const pending of this.#sends) pending.settle({ reason })
  }

  #timeout(timeoutMs: number | undefined): BytekeelError {
    const message = `timed out after ${timeoutMs} ms waiting for room in ${this.#subject}, or for Redis`
    return new BytekeelError('ERR_TIMEOUT', message)
  }
}

export function endOfMessage(packed: Buffer, at: number): number {
  return at + HEADER_BYTES + packed.readUInt32BE(at + 4)
}
