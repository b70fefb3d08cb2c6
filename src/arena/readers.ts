// The ways to take from a channel: as handles, as copies, in batches, or held for a handler.

import { BytekeelError } from '../runtime/errors'
import { native, sharedWords } from '../runtime/native'
import { hot } from './hot-calls'
import type { Endpoint } from './endpoint'
import { Handle } from './handle'
import { BATCH_BYTES, Inbox } from './inbox'
import { warn } from './warnings'

/** Tries once to take from the channel. Returns what it took, `ENDED`, or the bell to wait for. */
export type Reader<T extends object> = (manner: number) => T | number

/** A message that is held until it is settled. */
export interface Held {
  message: Buffer
  receipt: number
  attempt: number
  /** Whether its last holder died, or left without a verdict. */
  isOrphan: boolean
}

const { DONE, EXPIRED } = native
/** A message of 4 KiB or more gets its own memory, as Node's Buffers do. */
const singles = new Inbox(16 * 2 ** 10, 4095)
const batches = new Inbox(64 * 2 ** 10, 16 * 2 ** 10)

export function handleReader(endpoint: Endpoint): Reader<Handle> {
  return (manner: number): Handle | number => {
    for (;;) {
      const status = hot.receiveHandle(endpoint.id, manner)
      if (status !== EXPIRED) return status === DONE ? Handle.fromWords(sharedWords) : status
      warnOfExpired(endpoint)
    }
  }
}

export function messageReader(endpoint: Endpoint): Reader<Buffer> {
  return (manner: number): Buffer | number => {
    for (;;) {
      const outcome = singles.one(hot.receiveInto, endpoint, manner)
      if (outcome !== EXPIRED) return outcome
      throwForExpired(endpoint)
    }
  }
}

export function batchReader(endpoint: Endpoint, most: number, reuse: boolean): Reader<Buffer[]> {
  const reused = reuse ? new Inbox(BATCH_BYTES, BATCH_BYTES) : undefined
  return (manner: number): Buffer[] | number => {
    for (;;) {
      const outcome = reused?.reusedBatch(endpoint, manner, most) ?? batches.batch(endpoint, manner, most)
      if (outcome !== EXPIRED) return outcome
      throwForExpired(endpoint)
    }
  }
}

export function heldReader(endpoint: Endpoint): Reader<Held> {
  return (manner: number): Held | number => {
    for (;;) {
      const message = singles.one(hot.take, endpoint, manner)
      if (typeof message !== 'number') {
        return { message, receipt: sharedWords[0], attempt: sharedWords[1], isOrphan: sharedWords[2] !== 0 }
      }
      if (message !== EXPIRED) return message
      warnOfExpired(endpoint)
    }
  }
}

function warnOfExpired(endpoint: Endpoint): void {
  const message = takeExpired(endpoint)
  if (message !== undefined) warn({ code: 'BYTEKEEL_MESSAGES_EXPIRED', message })
}

function throwForExpired(endpoint: Endpoint): void {
  const message = takeExpired(endpoint)
  if (message !== undefined) throw new BytekeelError('ERR_HANDLE_EXPIRED', message)
}

/** Describes the expired messages. Returns undefined if another receiver has just been told of them. */
function takeExpired({ id, subject }: Endpoint): string | undefined {
  const count = native.takeExpiredCount(id)
  if (count === 0) return undefined
  const what = count === 1 ? '1 message expired or was' : `${count} messages expired or were`
  return `${subject}: ${what} released while queued; keep a receiver attached, or raise ttlMs`
}
