// How the loops over a channel decode their messages, and give back lent ones.

import type { Steps } from './channel-iterator'
import type { Codec } from './codec'
import type { Lender } from './lender'

export function messageSteps(
  codec: Codec | undefined,
  lender: Lender | undefined,
): Steps<Buffer, unknown> | undefined {
  if (lender === undefined) return codec && { present: (bytes: Buffer): unknown => codec.decode(bytes) }
  return codec === undefined ? lendingSteps(lender) : decodingSteps(codec, lender)
}

function lendingSteps(lender: Lender): Steps<Buffer, Buffer> {
  const lent: Buffer[] = []
  const letGo = (): void => {
    for (let bytes = lent.pop(); bytes !== undefined; bytes = lent.pop()) lender.takeBack(bytes)
  }
  return { present: (bytes: Buffer): Buffer => (lent.push(bytes), bytes), letGo }
}

function decodingSteps(codec: Codec, lender: Lender): Steps<Buffer, unknown> {
  const present = (bytes: Buffer): unknown => {
    try {
      return codec.decode(bytes)
    } finally {
      lender.takeBack(bytes)
    }
  }
  return { present }
}

/**
 * A batch has left the channel, so one that has a bad message still gives all its good ones. The next step then fails,
 * once for all of them.
 */
export function batchSteps(codec: Codec): Steps<Buffer[], unknown[]> {
  let failure: unknown
  const present = (batch: Buffer[]): unknown[] => {
    const messages: unknown[] = []
    for (const bytes of batch) {
      try {
        messages.push(codec.decode(bytes))
      } catch (error) {
        failure ??= error
      }
    }
    if (messages.length === 0) throwFailure()
    return messages
  }
  const throwFailure = (): void => {
    const error = failure
    failure = undefined
    if (error !== undefined) throw error
  }
  return { present, check: throwFailure }
}
