// The messages of one sendMany(), on their way. Small ones are packed, so that one native call sends many.

import { toBytes } from '../runtime/bytes'
import { BytekeelError, invalidType } from '../runtime/errors'
import { native, sharedWords } from '../runtime/native'
import type { Codec } from './codec'
import { hot } from './hot-calls'

const { COUNT_WORD, DONE, MAX_GATHERED, MAX_SIZES, SIZES_WORD } = native
/** From this size on, packing a message costs more than passing it as an argument of its own. */
const SMALLEST_GATHERED = 3 * 2 ** 10
/** Above this, a message gains little from sharing a claim and a native call. */
const LARGEST_SHARING = 8 * 2 ** 10
/**
 * Small enough that a pack, with its headers, is one run in the arena if its messages have a few hundred bytes or
 * more.
 */
const PACKING_BYTES = 28 * 2 ** 10

let packing: Uint8Array | undefined

export class Outbox {
  readonly #channelId: number
  #messages: Uint8Array[] = []
  #next = 0
  #sentEarlier = 0

  constructor(channelId: number) {
    this.#channelId = channelId
  }

  get sent(): number {
    return this.#sentEarlier + this.#next
  }

  get isEmpty(): boolean {
    return this.#next === this.#messages.length
  }

  get next(): Uint8Array {
    return this.#messages[this.#next]
  }

  get unsent(): Uint8Array[] {
    return this.#messages.slice(this.#next)
  }

  /** Checks every message before any is sent, so that a bad one changes nothing. */
  load(messages: unknown, codec: Codec | undefined): void {
    if (!Array.isArray(messages)) throw invalidType('messages', 'an array', messages)
    const loaded: unknown[] = codec === undefined ? [...messages] : Array.from(messages, codec.encode, codec)
    for (let index = 0; index < loaded.length; index++) loaded[index] = toBytes(loaded[index], 'each message')
    this.#messages = loaded as Uint8Array[]
  }

  replaceUnsent(copies: Uint8Array[]): this {
    this.#sentEarlier = this.sent
    this.#messages = copies
    this.#next = 0
    return this
  }

  /** Sends all that has room. Returns `DONE`, or the bell to wait for. */
  send(isPaced: boolean = false): number {
    let status: number = DONE
    while (status === DONE && !this.isEmpty) {
      const message = this.#messages[this.#next]
      if (message.length < SMALLEST_GATHERED) {
        status = this.#sendPacked(isPaced)
      } else if (message.length <= LARGEST_SHARING) {
        status = this.#sendGathered(isPaced)
      } else {
        status = isPaced ? hot.sendPaced(this.#channelId, message) : hot.send(this.#channelId, message)
        if (status === DONE) this.#next++
      }
    }
    return status
  }

  #sendGathered(isPaced: boolean): number {
    const gathered = this.#messages.slice(this.#next, this.#next + MAX_GATHERED)
    let count = 1
    for (let used = gathered[0].length; count < gathered.length; count++) {
      used += gathered[count].length
      if (used > PACKING_BYTES) break
    }
    try {
      return hot.sendGathered(this.#channelId, count, isPaced ? 1 : 0, ...gathered)
    } finally {
      this.#next += sharedWords[COUNT_WORD]
    }
  }

  #sendPacked(isPaced: boolean): number {
    const room = (packing ??= new Uint8Array(PACKING_BYTES))
    const messages = this.#messages
    const first = this.#next
    const most = Math.min(messages.length - first, MAX_SIZES)
    let count = 0
    for (let used = 0; count < most; count++) {
      const message = messages[first + count]
      const size = message.length
      if (size > LARGEST_SHARING || used + size > PACKING_BYTES) break
      room.set(message, used)
      sharedWords[SIZES_WORD + count] = size
      used += size
    }
    try {
      return hot.sendPacked(this.#channelId, room, count, isPaced ? 1 : 0)
    } finally {
      this.#next += sharedWords[COUNT_WORD]
    }
  }
}

/**
 * Adds `sent` to the reason, or to a new error that wraps it. One abort or close may end several calls with the same
 * reason, and each call needs its own count.
 */
export function withSentCount(reason: unknown, sent: number): unknown {
  const isObject = typeof reason === 'object' && reason !== null
  if (isObject && !('sent' in reason) && Object.isExtensible(reason)) return Object.assign(reason, { sent })
  if (reason instanceof BytekeelError) {
    return Object.assign(new BytekeelError(reason.code, reason.message, { cause: reason }), { sent })
  }
  const {
    name = 'AbortError',
    message = 'the send was aborted',
    code,
  } = Object(reason) as NodeJS.ErrnoException
  return Object.assign(new Error(message, { cause: reason }), { name, code, sent })
}
