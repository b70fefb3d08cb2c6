// Memory for the copies of received messages. Room is made before a message is taken, so a failure loses nothing.

import { Buffer } from 'node:buffer'

import { allocate, BufferOver } from '../runtime/bytes'
import { native, sharedWords } from '../runtime/native'
import { copyOf } from '../runtime/slab'
import { allocateForSlices } from '../runtime/transfers'
import { hot } from './hot-calls'
import type { Endpoint } from './endpoint'

type Call = typeof hot.receiveInto

const { COUNT_WORD, DONE, LARGEST_WORD, MAX_SIZES, NEEDS_ROOM, SIZES_WORD, LINGERING } = native
export const BATCH_BYTES: number = 256 * 2 ** 10

/** Small messages are cut from a slab, as Node cuts small Buffers from its pool. */
export class Inbox {
  readonly #slabBytes: number
  readonly #largest: number
  #slab: Buffer = Buffer.alloc(0)
  #memory: ArrayBufferLike = this.#slab.buffer
  #used = 0
  /** For `reusedBatch`. */
  #large: Buffer | undefined

  constructor(slabBytes: number, largest: number) {
    this.#slabBytes = slabBytes
    this.#largest = largest
  }

  /** Returns a message, or a status other than `DONE` and `NEEDS_ROOM`. The batch methods return statuses alike. */
  one(call: Call, endpoint: Endpoint, manner: number): Buffer | number {
    for (;;) {
      const status = this.#receive(call, endpoint, manner, 1)
      if (status === DONE) return this.#cut(sharedWords[SIZES_WORD])
      if (status !== NEEDS_ROOM) return status
      const outcome = this.#makeRoom(call, endpoint, manner)
      if (outcome !== NEEDS_ROOM) return outcome
    }
  }

  batch(endpoint: Endpoint, manner: number, most: number): Buffer[] | number {
    const first = this.one(hot.receiveInto, endpoint, manner)
    if (typeof first === 'number') return first
    const batch = [first]
    try {
      this.#extend(batch, endpoint, manner & ~LINGERING, most)
    } catch {
      // The messages so far are taken, so return them. A lasting failure is thrown by the next call.
    }
    return batch
  }

  /** Like `batch`, but overwrites the previous batch's memory. */
  reusedBatch(endpoint: Endpoint, manner: number, most: number): Buffer[] | number {
    for (;;) {
      this.#used = 0
      let status = this.#receive(hot.receiveInto, endpoint, manner, most)
      if (status === DONE) return this.#cutReused(endpoint, manner, most)
      if (status !== NEEDS_ROOM) return status
      const size = sharedWords[SIZES_WORD]
      if (this.#large === undefined || this.#large.length < size)
        this.#large = allocateForSlices(size, endpoint.subject)
      status = receiveAlone(hot.receiveInto, endpoint, manner, this.#large)
      if (status === DONE) return [this.#large.subarray(0, sharedWords[SIZES_WORD])]
      if (status !== NEEDS_ROOM) return status
    }
  }

  #cutReused(endpoint: Endpoint, manner: number, most: number): Buffer[] {
    const batch: Buffer[] = []
    try {
      do this.#cutAll(batch)
      while (
        sharedWords[COUNT_WORD] === MAX_SIZES &&
        batch.length < most &&
        this.#receive(hot.receiveInto, endpoint, manner & ~LINGERING, most - batch.length) === DONE
      )
    } catch {
      // As in `batch`.
    }
    return batch
  }

  #extend(batch: Buffer[], endpoint: Endpoint, manner: number, most: number): void {
    for (let bytes = batch[0].length; batch.length < most && bytes < BATCH_BYTES;) {
      const status = this.#receive(hot.receiveInto, endpoint, manner, most - batch.length)
      if (status === DONE) {
        bytes += this.#cutAll(batch)
        continue
      }
      if (status !== NEEDS_ROOM || bytes + sharedWords[SIZES_WORD] > BATCH_BYTES) return
      const outcome = this.#makeRoom(hot.receiveInto, endpoint, manner)
      if (typeof outcome !== 'number') {
        batch.push(outcome)
        bytes += outcome.length
      }
    }
  }

  #receive(call: Call, endpoint: Endpoint, manner: number, most: number): number {
    // There is no slab yet, or a user has detached it.
    if (this.#slab.length === 0) this.#renew(endpoint)
    sharedWords[COUNT_WORD] = most < MAX_SIZES ? most : MAX_SIZES
    sharedWords[LARGEST_WORD] = this.#largest
    return call(endpoint.id, manner, this.#slab, this.#used)
  }

  /**
   * Handles `NEEDS_ROOM`. For a small message, starts a new slab and returns `NEEDS_ROOM`, so that the caller
   * retries. For a large one, tries to receive it into a Buffer of its own.
   */
  #makeRoom(call: Call, endpoint: Endpoint, manner: number): Buffer | number {
    const size = sharedWords[SIZES_WORD]
    if (size <= this.#largest) {
      this.#renew(endpoint)
      return NEEDS_ROOM
    }
    const own = allocate(size, endpoint.subject)
    const status = receiveAlone(call, endpoint, manner, own)
    if (status !== DONE) return status
    // Another receiver may have taken the message that `own` was sized for.
    return sharedWords[SIZES_WORD] === size ? own : shrink(own, sharedWords[SIZES_WORD], endpoint)
  }

  #renew(endpoint: Endpoint): void {
    this.#slab = allocateForSlices(this.#slabBytes, endpoint.subject)
    this.#memory = this.#slab.buffer
    this.#used = 0
  }

  /** Adds the messages just received to the batch. Returns the bytes that they take in the slab. */
  #cutAll(batch: Buffer[]): number {
    const [memory, start, first, count] = [this.#memory, this.#used, batch.length, sharedWords[COUNT_WORD]]
    let used = start
    batch.length = first + count
    for (let index = 0; index < count; index++) {
      const size = sharedWords[SIZES_WORD + index]
      batch[first + index] = new BufferOver(memory, used, size)
      used = (used + size + 7) & ~7
    }
    this.#used = used
    return used - start
  }

  #cut(size: number): Buffer {
    const start = this.#used
    this.#used = (start + size + 7) & ~7
    return new BufferOver(this.#memory, start, size)
  }
}

function receiveAlone(call: Call, endpoint: Endpoint, manner: number, target: Buffer): number {
  sharedWords[COUNT_WORD] = 1
  sharedWords[LARGEST_WORD] = target.length
  return call(endpoint.id, manner & ~LINGERING, target, 0)
}

function shrink(buffer: Buffer, size: number, endpoint: Endpoint): Buffer {
  const message = buffer.subarray(0, size)
  try {
    return copyOf(message, endpoint.subject)
  } catch {
    return message
  }
}
