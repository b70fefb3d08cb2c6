// A consumer's verdicts and replies on their way to Redis, in order and in batches.

import { Buffer } from 'node:buffer'

import { afterPromises } from '../runtime/timers'

export interface Verdict {
  action: number
  /** The kind of the reply, or the attempts that are used. */
  value: number
  id: string
  /** Empty unless it replies. */
  ticket: string
  reply: Uint8Array
}

const BATCH_VERDICTS = 1000
const BATCH_BYTES = 2 ** 20
const FIXED_BYTES = 11

export class Verdicts {
  /** Defined while any is unsent. It does not reject. */
  sending: Promise<void> | undefined
  readonly #deliver: (batch: Buffer, verdicts: Verdict[]) => Promise<void>
  readonly #unsent: Verdict[] = []

  constructor(deliver: (batch: Buffer, verdicts: Verdict[]) => Promise<void>) {
    this.#deliver = deliver
  }

  get count(): number {
    return this.#unsent.length
  }

  add(verdict: Verdict): void {
    this.#unsent.push(verdict)
    this.sending ??= this.#sendAll()
  }

  async #sendAll(): Promise<void> {
    await new Promise<void>(afterPromises)
    while (this.#unsent.length > 0) {
      let [count, size] = [0, 0]
      while (count < Math.min(this.#unsent.length, BATCH_VERDICTS) && size < BATCH_BYTES) {
        const { id, ticket, reply } = this.#unsent[count++]
        size += FIXED_BYTES + id.length + ticket.length + reply.length
      }
      const verdicts = this.#unsent.splice(0, count)
      await this.#deliver(pack(verdicts, size), verdicts)
    }
    this.sending = undefined
  }
}

/** As SETTLE unpacks them. */
function pack(verdicts: Verdict[], size: number): Buffer {
  const batch = Buffer.allocUnsafe(size)
  let at = 0
  for (const { action, value, id, ticket, reply } of verdicts) {
    batch[at] = action
    at = batch.writeUInt32BE(value, at + 1)
    batch[at++] = id.length
    at += batch.write(id, at, 'latin1')
    batch[at++] = ticket.length
    if (ticket !== '') at += batch.write(ticket, at, 'latin1')
    at = batch.writeUInt32BE(reply.length, at)
    batch.set(reply, at)
    at += reply.length
  }
  return batch
}
