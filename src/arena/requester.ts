// An opener's requests, on all its channels. Their replies come to one queue, each with its request's number.

import { checkWaitOptions, WAIT_CHECKS, type WaitOptions } from '../runtime/arguments'
import { toBytes } from '../runtime/bytes'
import { BytekeelError } from '../runtime/errors'
import { native, sharedWords } from '../runtime/native'
import { after, afterPromises } from '../runtime/timers'
import { Call } from './call'
import type { Codec } from './codec'
import { Endpoint } from './endpoint'
import { overdueTurn } from './fair-turn'
import { hot } from './hot-calls'
import type { Opener } from './opener'
import { singles } from './readers'
import { NOT_YET, Receiver } from './receiver'
import type { Sender } from './sender'
import { whyNoReply } from './stall'

const { DONE, EXPIRED, LINGERING, NUMBER_BITS, REPLY_CAPACITY } = native
const NUMBER_MASK = 2 ** NUMBER_BITS - 1
/** So a reply always finds room in the queue. The rest is for those that come twice, or too late. */
const MAX_UNANSWERED = REPLY_CAPACITY - 96
/** No bell has this number. A sender that waits for it is woken from here. */
const FREE_NUMBER_BELL = Number.MAX_SAFE_INTEGER
const SEARCH_MS = 1000
const RESOLVED = Promise.resolve()

interface Replies {
  endpoint: Endpoint
  receiver: Receiver
}

export class Requester {
  readonly #opener: Opener
  #replies: Replies | undefined
  /** Those that are sent, by the remainders of their numbers. */
  #calls: (Call<Endpoint> | undefined)[] = []
  #count = 0
  /** Those that were given up since the queue was last empty. Their replies may be in it. */
  #abandoned = 0
  #lastNumber = 0
  readonly #starved = new Set<Sender>()
  #isReading = false
  #isSearchDue = false
  readonly #cancellers = new Set<() => void>()

  constructor(opener: Opener) {
    this.#opener = opener
  }

  request(
    endpoint: Endpoint,
    sender: Sender,
    message: unknown,
    codec: Codec | undefined,
    options: unknown,
  ): Promise<unknown> {
    const call = new Call(endpoint, codec)
    try {
      const wait = checkWaitOptions(options, WAIT_CHECKS)
      const bytes = toBytes(codec === undefined ? message : codec.encodeBriefly(message))
      if (options !== undefined)
        call.limit(
          wait,
          (reason: unknown): void => this.#giveUp(call, reason),
          (): string =>
            (call.number === undefined ? '. It was still waiting for room to be sent' : '') +
            whyNoReply(endpoint),
        )
      const send = (data: Uint8Array): number => this.#send(call, sender, data)
      sender
        .sendBy(send, bytes, (): WaitOptions => call.whileSending())
        ?.catch((reason: unknown): void => call.reject(reason))
    } catch (error) {
      call.reject(error)
    }
    return call.promise
  }

  /** Rejects the requests that were sent on one channel, or on all. */
  rejectAll(reason: unknown, endpoint?: Endpoint): void {
    if (this.#count === 0) return
    for (const call of this.#calls) {
      if (call !== undefined && (endpoint ?? call.callee) === call.callee) this.#giveUp(call, reason)
    }
  }

  #send(call: Call<Endpoint>, sender: Sender, bytes: Uint8Array): number {
    const replies = (this.#replies ??= this.#open())
    const { callee } = call
    // A channel gets half of what is free, so one that is stalled cannot stop the others, nor a handler's own requests.
    if (callee.unanswered >= MAX_UNANSWERED - this.#count - this.#abandoned)
      return (this.#starved.add(sender), FREE_NUMBER_BELL)
    let number = this.#lastNumber
    do number = (number + 1) & NUMBER_MASK
    while (this.#calls[number % REPLY_CAPACITY] !== undefined)
    const status = hot.request(callee.id, replies.endpoint.id, number, bytes)
    if (status !== DONE) return status
    this.#calls[number % REPLY_CAPACITY] = call
    this.#lastNumber = call.number = number
    this.#count++
    callee.unanswered++
    if (!this.#isSearchDue) this.#searchLater()
    if (!this.#isReading) {
      this.#isReading = true
      afterPromises(this.#readOn)
    }
    return DONE
  }

  #open(): Replies {
    const id = native.openReplies(this.#opener.id)
    // Only a program that deletes the arena's files can remove it.
    const endpoint = new Endpoint(this.#opener, id, 'the reply queue', (): void => {})
    this.#calls = Array<undefined>(REPLY_CAPACITY).fill(undefined)
    return { endpoint, receiver: new Receiver(endpoint, 0) }
  }

  #giveUp(call: Call<Endpoint>, reason: unknown): void {
    call.reject(reason)
    if (call.number === undefined || this.#take(call.number) === undefined) return
    native.giveUp((this.#replies as Replies).endpoint.id, call.number)
    this.#abandoned++
    // Waiting would keep the process alive, and the number taken.
    for (const cancel of this.#cancellers) RESOLVED.then(cancel)
  }

  #find(number: number): Call<Endpoint> | undefined {
    const call = this.#calls[number % REPLY_CAPACITY]
    return call?.number === number ? call : undefined
  }

  #take(number: number): Call | undefined {
    const call = this.#find(number)
    if (call === undefined) return undefined
    this.#calls[number % REPLY_CAPACITY] = undefined
    this.#count--
    call.callee.unanswered--
    return call
  }

  #searchLater(): void {
    this.#isSearchDue = true
    after(SEARCH_MS, this.#rejectLost)
  }

  /** A consumer of a release that knows no requests finishes them without a reply. */
  readonly #rejectLost = (): void => {
    this.#isSearchDue = false
    if (this.#count > 0) this.#searchLater()
    const numbersOn = new Map<Endpoint, number[]>()
    for (const call of this.#calls)
      if (call !== undefined)
        (numbersOn.get(call.callee) ?? numbersOn.set(call.callee, []).get(call.callee))?.push(
          call.number as number,
        )
    try {
      for (const [{ id, subject }, numbers] of numbersOn) {
        const gone = native.requestsGone(id, numbers)
        if (gone.length > 0) this.#readAll(0)
        const message = `${subject}: a consumer has finished the request without a reply; upgrade bytekeel in every process that receives`
        for (const call of gone.map((number: number): Call<Endpoint> | undefined => this.#find(number)))
          if (call !== undefined) this.#giveUp(call, new BytekeelError('ERR_CLOSED', message))
        if (this.#count === 0) for (const cancel of this.#cancellers) cancel()
      }
    } catch {
      // The reader of the replies meets the same failure.
    }
  }

  /** It runs once the callers have made their next requests, since it may block the thread for a moment. */
  readonly #readOn = (): void => {
    const turn = overdueTurn()
    if (turn !== undefined) return void turn.then(this.#readOn)
    try {
      const { receiver } = this.#replies as Replies
      const outcome = receiver.now(this.#readAll, this.#count > 0)
      if (outcome === undefined)
        throw new BytekeelError('ERR_NOT_FOUND', `the reply queue of ${this.#opener.subject} was deleted`)
      const isWaiting = outcome === NOT_YET && this.#count > 0
      if (isWaiting) receiver.later(this.#readAll, {}, this.#cancellers).then(this.#readOnSoon, this.#fail)
      else if (this.#count > 0) RESOLVED.then(this.#readOnSoon)
      else this.#isReading = false
    } catch (error) {
      this.#fail(error)
    }
  }

  readonly #readOnSoon = (): void => afterPromises(this.#readOn)

  readonly #fail = (reason: unknown): void => {
    this.rejectAll(reason)
    this.#noteEmpty()
    this.#isReading = false
  }

  /** Settles the call of each reply that is there. Returns a status if there was none. */
  readonly #readAll = (flags: number): this | number => {
    const { endpoint } = this.#replies as Replies
    for (let hasRead = false; ; hasRead = true) {
      const reply = singles.one(endpoint, hasRead ? flags & ~LINGERING : flags)
      if (reply === EXPIRED) native.takeExpiredCount(endpoint.id)
      else if (typeof reply === 'number') return (this.#noteEmpty(), hasRead ? this : reply)
      else this.#take(sharedWords[0] & NUMBER_MASK)?.settle(sharedWords[0] >>> NUMBER_BITS, reply)
    }
  }

  #noteEmpty(): void {
    this.#abandoned = 0
    if (this.#starved.size === 0) return
    for (const sender of this.#starved) RESOLVED.then((): void => sender.wake())
    this.#starved.clear()
  }
}
