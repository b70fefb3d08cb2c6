// The ways to take from a channel: as handles, as copies, in batches, or held for a handler.

import { BytekeelError } from '../runtime/errors'
import { native, sharedWords } from '../runtime/native'
import { hot } from './hot-calls'
import type { Endpoint } from './endpoint'
import { Handle } from './handle'
import { BATCH_BYTES, Inbox } from './inbox'
import type { Lender } from './lender'
import type { Held } from './supply'
import { warn } from './warnings'

/** Tries once to take from the channel. Returns what it took, `ENDED`, or the bell to wait for. */
export type Reader<T extends object> = (flags: number) => T | number

const { BY_HANDLE, DONE, EXPIRED, HOLDING } = native
/** A message of 4 KiB or more gets its own memory, as Node's Buffers do. */
export const singles: Inbox = new Inbox(16 * 2 ** 10, 4095)
export const batches: Inbox = new Inbox(64 * 2 ** 10, 16 * 2 ** 10)

export function handleReader(endpoint: Endpoint): Reader<Handle> {
  return function read(flags: number): Handle | number {
    const status = hot.take(endpoint.id, flags | BY_HANDLE, undefined, 0)
    if (status === DONE) return Handle.fromWords(sharedWords)
    return hasWarnedOfExpired(status, endpoint) ? read(flags) : status
  }
}

export function messageReader(endpoint: Endpoint, lender?: Lender): Reader<Buffer> {
  return function read(flags: number): Buffer | number {
    const outcome = lender?.lend(flags) ?? singles.one(endpoint, flags)
    return isExpiryUntold(outcome, endpoint) ? read(flags) : outcome
  }
}

export function batchReader(endpoint: Endpoint, most: number, reuse: boolean): Reader<Buffer[]> {
  const reused = reuse ? new Inbox(BATCH_BYTES, BATCH_BYTES) : undefined
  return function read(flags: number): Buffer[] | number {
    const outcome = reused?.reusedBatch(endpoint, flags, most) ?? batches.batch(endpoint, flags, most)
    return isExpiryUntold(outcome, endpoint) ? read(flags) : outcome
  }
}

export function heldReader(endpoint: Endpoint, lender: Lender | undefined): Reader<Held> {
  return function read(flags: number): Held | number {
    const message = lender?.lend(flags | HOLDING) ?? singles.one(endpoint, flags | HOLDING)
    if (typeof message === 'number') return hasWarnedOfExpired(message, endpoint) ? read(flags) : message
    return {
      message,
      receipt: sharedWords[0],
      attempt: sharedWords[1],
      isOrphan: sharedWords[2] !== 0,
      isRequest: sharedWords[3] !== 0,
    }
  }
}

function hasWarnedOfExpired(status: number, endpoint: Endpoint): boolean {
  const message = status === EXPIRED ? takeExpired(endpoint) : undefined
  if (message !== undefined) warn({ code: 'BYTEKEEL_MESSAGES_EXPIRED', message })
  return status === EXPIRED
}

/** Throws for expired messages. Returns true if there were some, but another receiver has been told of them. */
function isExpiryUntold(outcome: unknown, endpoint: Endpoint): boolean {
  const message = outcome === EXPIRED ? takeExpired(endpoint) : undefined
  if (message !== undefined) throw new BytekeelError('ERR_HANDLE_EXPIRED', message)
  return outcome === EXPIRED
}

/** Describes the expired messages. Returns undefined if another receiver has just been told of them. */
function takeExpired({ id, subject }: Endpoint): string | undefined {
  const count = native.takeExpiredCount(id)
  if (count === 0) return undefined
  const what = count === 1 ? '1 message expired or was' : `${count} messages expired or were`
  return `${subject}: ${what} released while queued; keep a receiver attached, or raise ttlMs`
}
