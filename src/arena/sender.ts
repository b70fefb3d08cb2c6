// The sending end of a channel or a topic.

import { checkWaitOptions, WAIT_CHECKS, type WaitOptions } from '../runtime/arguments'
import { toBytes } from '../runtime/bytes'
import { native, sharedWords } from '../runtime/native'
import { after, type Cancel } from '../runtime/timers'
import { hot } from './hot-calls'
import type { Codec } from './codec'
import type { Endpoint } from './endpoint'
import { resolveFairly } from './fair-turn'
import { Handle, type HandleLike } from './handle'
import { Outbox, withSentCount } from './outbox'
import { StallAlarm } from './stall'
import type { Attempt, WaitQueue } from './wait-queue'

/** What a waiting call has yet to send. `send` returns `DONE`, or the bell to wait for. */
interface Pending {
  readonly next: Uint8Array
  send(): number
}

const { DONE } = native
const NO_BYTES = new Uint8Array(0)

export class Sender {
  readonly #endpoint: Endpoint
  readonly #id: number
  readonly #waiting: WaitQueue
  readonly #alarm: StallAlarm
  /** The message that waits at the head of the wait queue. The channel's other senders leave room for it. */
  #refused: Uint8Array | undefined
  /** What it waits for. */
  #bell: number = DONE
  readonly #retryMs: number | undefined
  #cancelRetry: Cancel | undefined

  /** `why` gives sentences on what a send waits for. With `retryMs`, it also tries again that often. */
  constructor(endpoint: Endpoint, why: () => string, retryMs?: number) {
    this.#retryMs = retryMs
    this.#endpoint = endpoint
    this.#id = endpoint.id
    this.#waiting = endpoint.newWaitQueue(`room in ${endpoint.subject}`, why)
    this.#alarm = new StallAlarm(endpoint, (): string => this.#waiting.explain())
  }

  send(data: unknown, codec: Codec | undefined, options: unknown): Promise<void> {
    try {
      const wait = checkWaitOptions(options, WAIT_CHECKS)
      const bytes = toBytes(codec === undefined ? data : codec.encodeBriefly(data))
      if (this.#maySend() && hot.sendPaced(this.#id, bytes) === DONE) return resolveFairly(undefined)
      return this.#sendLater([bytes], wait, ([copy]: Uint8Array[]): Pending => ({
        next: copy,
        send: (): number => hot.send(this.#id, copy),
      }))
    } catch (error) {
      return Promise.reject(error)
    }
  }

  sendMany(messages: unknown, codec: Codec | undefined, options: unknown): Promise<void> {
    const outbox = new Outbox(this.#id)
    const fail = (reason: unknown): Promise<never> => Promise.reject(withSentCount(reason, outbox.sent))
    try {
      const wait = checkWaitOptions(options, WAIT_CHECKS)
      outbox.load(messages, codec)
      if ((this.#maySend() && outbox.send(true) === DONE) || outbox.isEmpty) return resolveFairly(undefined)
      return this.#sendLater(outbox.unsent, wait, (copies: Uint8Array[]): Pending =>
        outbox.replaceUnsent(copies),
      ).catch(fail)
    } catch (error) {
      return fail(error)
    }
  }

  trySend(data: unknown, codec: Codec | undefined): boolean {
    const bytes = toBytes(codec === undefined ? data : codec.encodeBriefly(data))
    if (this.#maySend()) return hot.send(this.#id, bytes) === DONE
    native.checkSize(this.#endpoint.opener.id, bytes.length)
    return false
  }

  sendHandle(handleLike: HandleLike, options: unknown): Promise<void> {
    try {
      const wait = checkWaitOptions(options, WAIT_CHECKS)
      const handle = Handle.from(handleLike)
      const send = (): number => {
        handle.toWords(sharedWords)
        return native.sendHandle(this.#id)
      }
      if (this.#maySend() && send() === DONE) return resolveFairly(undefined)
      handle.toWords(sharedWords)
      native.checkHandle(this.#id)
      return this.#sendLater([NO_BYTES], wait, ([next]: Uint8Array[]): Pending => ({ next, send }))
    } catch (error) {
      return Promise.reject(error)
    }
  }

  /** Sends in this sender's order, by a call that returns `DONE` or a bell. Returns a promise if it has to wait. */
  sendBy(
    send: (bytes: Uint8Array) => number,
    bytes: Uint8Array,
    wait: () => WaitOptions,
  ): Promise<void> | undefined {
    if (this.#maySend() && send(bytes) === DONE) return undefined
    return this.#sendLater([bytes], wait(), ([next]: Uint8Array[]): Pending => ({
      next,
      send: (): number => send(next),
    }))
  }

  wake(): void {
    this.#waiting.wake()
  }

  #maySend(): boolean {
    this.#endpoint.checkOpen()
    return this.#waiting.isClear()
  }

  #sendLater(
    messages: Uint8Array[],
    wait: WaitOptions,
    pendingOf: (copies: Uint8Array[]) => Pending,
  ): Promise<void> {
    let hasBeenRefused = false
    const attemptWith = (copies: Uint8Array[]): Attempt<void> => {
      const pending = pendingOf(copies)
      return (resolve: () => void): number => {
        const status = pending.send()
        if (status === DONE) resolve()
        else if (pending.next !== this.#refused || status !== this.#bell)
          this.#noteRefused(pending.next, status)
        hasBeenRefused ||= status !== DONE
        if (status !== DONE && this.#retryMs !== undefined) this.#retryIn(this.#retryMs)
        return status
      }
    }
    const onLeave = (): unknown => hasBeenRefused && this.#noteRefused(undefined, DONE)
    return this.#endpoint.opener.waitWith(messages, this.#waiting, wait, attemptWith, onLeave)
  }

  #retryIn(delayMs: number): void {
    this.#cancelRetry ??= after(delayMs, (): void => {
      this.#cancelRetry = undefined
      this.#waiting.wake()
    })
  }

  #noteRefused(message: Uint8Array | undefined, bell: number): void {
    this.#refused = message
    this.#bell = bell
    if (message === undefined) {
      this.#alarm.stop()
      this.#cancelRetry?.()
      this.#cancelRetry = undefined
    } else this.#alarm.start()
    native.noteWaiting(this.#id, message?.length ?? 0, bell)
  }
}
