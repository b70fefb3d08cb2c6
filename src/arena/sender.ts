// The sending end of a channel.

import { checkWaitOptions, WAIT_CHECKS, type WaitOptions } from '../runtime/arguments'
import { toBytes } from '../runtime/bytes'
import { native, sharedWords } from '../runtime/native'
import { hot } from './hot-calls'
import type { Endpoint } from './endpoint'
import { resolveFairly } from './fair-turn'
import { Handle, type HandleLike } from './handle'
import { Outbox, withSentCount } from './outbox'
import type { Attempt, WaitingLine } from './waiting-line'

const { DONE } = native
const NO_BYTES = new Uint8Array(0)

export class Sender {
  readonly #endpoint: Endpoint
  readonly #id: number
  readonly #line: WaitingLine

  constructor(endpoint: Endpoint) {
    this.#endpoint = endpoint
    this.#id = endpoint.id
    this.#line = endpoint.newLine(`room in ${endpoint.subject}`)
  }

  send(data: unknown, options: unknown): Promise<void> {
    try {
      const wait = checkWaitOptions(options, WAIT_CHECKS)
      const bytes = toBytes(data)
      if (this.#maySend() && hot.sendPaced(this.#id, bytes) === DONE) return resolveFairly(undefined)
      return this.#sendLater([bytes], wait, ([copy]: Uint8Array[]): number => hot.send(this.#id, copy))
    } catch (error) {
      return Promise.reject(error)
    }
  }

  sendMany(messages: unknown, options: unknown): Promise<void> {
    const outbox = new Outbox(this.#id)
    const fail = (reason: unknown): Promise<never> => Promise.reject(withSentCount(reason, outbox.sent))
    try {
      const wait = checkWaitOptions(options, WAIT_CHECKS)
      outbox.load(messages)
      if ((this.#maySend() && outbox.send(true) === DONE) || outbox.isEmpty) return resolveFairly(undefined)
      const attemptWith = (copies: Uint8Array[]): Attempt<void> => {
        outbox.replaceUnsent(copies)
        return attemptOf((): number => outbox.send(false))
      }
      return this.#endpoint.opener.waitWith(outbox.unsent, this.#line, wait, attemptWith).catch(fail)
    } catch (error) {
      return fail(error)
    }
  }

  trySend(data: unknown): boolean {
    const bytes = toBytes(data)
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
      return this.#sendLater([NO_BYTES], wait, send)
    } catch (error) {
      return Promise.reject(error)
    }
  }

  wake(): void {
    this.#line.wake()
  }

  #maySend(): boolean {
    this.#endpoint.checkOpen()
    return this.#line.isClear()
  }

  #sendLater(
    messages: Uint8Array[],
    wait: WaitOptions,
    send: (copies: Uint8Array[]) => number,
  ): Promise<void> {
    const attemptWith = (copies: Uint8Array[]): Attempt<void> => attemptOf((): number => send(copies))
    return this.#endpoint.opener.waitWith(messages, this.#line, wait, attemptWith)
  }
}

function attemptOf(send: () => number): Attempt<void> {
  return (resolve: () => void): number => {
    const status = send()
    if (status === DONE) resolve()
    return status
  }
}
