// Where one call of consume() or serve() gets its messages: a channel in an arena, or one in Redis.

import type { NOT_YET } from './receiver'

/** A message that is held until it is settled. */
export interface Held {
  message: Buffer
  receipt: number
  attempt: number
  /** Whether its last holder died, or left without a verdict. */
  isOrphan: boolean
  isRequest: boolean
}

/** Undefined means that the channel has ended. */
export type Taken = Held | undefined | typeof NOT_YET

export interface Supply {
  /** The channel's name in errors and warnings. */
  readonly subject: string
  readonly isOpen: boolean
  /** Whether a message's Buffer holds only until `takeBack`. */
  readonly lends: boolean
  /** How often `isAwaited` may be asked. */
  readonly callerCheckMs: number
  checkOpen(): void
  /** Returns a function that removes the listener. */
  onClose(listener: () => void): () => void
  /** `mayLinger` lets it block the thread for a moment. */
  now(mayLinger: boolean): Taken
  /** Until it settles, `cancellers` has a function that ends the wait as if the channel had ended. */
  later(signal: AbortSignal | undefined, cancellers: Set<() => void>): Promise<Taken>
  /** Tells a waiting `later` that a message has been settled. */
  retry(): void
  takeBack(held: Held): void
  /** A request that is finished is answered with nothing, and one that is dead with that fact. */
  settle(held: Held, verdict: number): void
  /** Replies to a request, takes it back and settles it. If this throws, it has done none of that. */
  answer(held: Held, kind: number, reply: Uint8Array): void
  isAwaited(held: Held): boolean | Promise<boolean>
  setAttempts(held: Held, attempts: number): void
  /** Returns how many consumers in a row have died while they had this message in `onDead`. */
  beginDeadLetter(held: Held, maxAttempts: number): number
  /** Call once no handler runs. */
  stop(): Promise<void>
}
