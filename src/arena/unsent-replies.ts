// Replies that wait for room in the arena. Their requests stay held, but take no place of `concurrency`.

import { native } from '../runtime/native'
import { copyOf } from '../runtime/slab'
import type { Endpoint } from './endpoint'
import { hot } from './hot-calls'
import { type Sleeper, sleepOn, stopSleeping } from './wakeups'

interface Reply {
  receipt: number
  kind: number
  bytes: Uint8Array
}

/** The replies for one caller, the oldest first. */
interface Backlog {
  replies: Reply[]
  bytes: number
  progress: number
  progressedAt: number
}

const { DONE, FAILED, FINISHED, REPLY_UNREAD, UNTRIED } = native
/** Past this for one caller, the server waits for it or, if it reads nothing, drops its newest replies. */
const MAX_BACKLOG_BYTES = 32 * 2 ** 20
const STALL_MS = 1000
const NO_BYTES = new Uint8Array(0)

export class UnsentReplies implements Sleeper {
  /** Whether the server should take nothing just now. */
  areTooMany: boolean = false
  readonly #endpoint: Endpoint
  readonly #onSettled: () => void
  readonly #byCaller = new Map<number, Backlog>()
  /** It rings at least every 100 ms. */
  #bell: number = DONE
  #isFinishing = false
  #onLook: (() => void) | undefined

  constructor(endpoint: Endpoint, onSettled: () => void) {
    this.#endpoint = endpoint
    this.#onSettled = onSettled
  }

  /** Returns false if the caller has stopped waiting for the reply. */
  add(receipt: number, kind: number, reply: Uint8Array, bell: number): boolean {
    const caller = native.callerOf(this.#endpoint.id, receipt)
    if (caller === null) return false
    const bytes = copyOf(reply, this.#endpoint.subject)
    const backlog = this.#byCaller.get(caller.id) ?? { replies: [], bytes: 0, progress: -1, progressedAt: 0 }
    backlog.replies.push({ receipt, kind, bytes })
    backlog.bytes += bytes.length
    this.#byCaller.set(caller.id, backlog)
    this.#bell = bell
    // Not at once, since the request's Buffer must be taken back before it is settled.
    queueMicrotask((): void => this.wake())
    this.areTooMany ||= isTooLong(backlog)
    return true
  }

  wake(): void {
    if (this.#byCaller.size > 0) sleepOn(this.#bell, this)
    this.areTooMany = false
    for (const [id, backlog] of this.#byCaller) {
      this.#send(backlog)
      if (backlog.replies.length > 0 && this.#isStalled(backlog)) this.#shorten(backlog)
      if (backlog.replies.length === 0) this.#byCaller.delete(id)
      this.areTooMany ||= isTooLong(backlog)
    }
    if (this.#byCaller.size === 0) stopSleeping(this)
    this.#onSettled()
    this.#onLook?.()
  }

  nextLook(): Promise<void> {
    return new Promise<void>((resolve: () => void): void => void (this.#onLook = resolve))
  }

  /** Resolves once each reply is sent or, if its caller reads nothing, its request is given back. */
  async finish(): Promise<void> {
    this.#isFinishing = true
    while (this.#byCaller.size > 0) await this.nextLook()
  }

  /** For a channel that is closed, which gives their requests back. */
  abandon(): void {
    this.#byCaller.clear()
    stopSleeping(this)
    this.areTooMany = false
    this.#onLook?.()
  }

  #send(backlog: Backlog): void {
    while (backlog.replies.length > 0) {
      const { receipt, kind, bytes } = backlog.replies[0]
      try {
        if (hot.answer(this.#endpoint.id, receipt, kind, bytes) !== DONE) return
        this.#remove(backlog, 0, FINISHED)
      } catch {
        this.#remove(backlog, 0, FAILED)
      }
    }
  }

  #isStalled(backlog: Backlog): boolean {
    const progress = native.callerOf(this.#endpoint.id, backlog.replies[0].receipt)?.progress ?? -1
    if (progress !== backlog.progress) Object.assign(backlog, { progress, progressedAt: performance.now() })
    return performance.now() - backlog.progressedAt >= STALL_MS
  }

  #shorten(backlog: Backlog): void {
    while (backlog.replies.length > 0 && (this.#isFinishing || isTooLong(backlog))) {
      const { receipt } = backlog.replies[backlog.replies.length - 1]
      const isDropped =
        !this.#isFinishing && hot.answer(this.#endpoint.id, receipt, REPLY_UNREAD, NO_BYTES) === DONE
      this.#remove(backlog, -1, isDropped ? FINISHED : UNTRIED)
    }
  }

  #remove(backlog: Backlog, index: number, verdict: number): void {
    const [{ receipt, bytes }] = backlog.replies.splice(index, 1)
    backlog.bytes -= bytes.length
    hot.settle(this.#endpoint.id, receipt, verdict)
  }
}

function isTooLong({ replies, bytes }: Backlog): boolean {
  return replies.length > 1 && bytes > MAX_BACKLOG_BYTES
}
