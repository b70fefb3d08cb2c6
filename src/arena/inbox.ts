// Memory for the copies of received messages. Room is made before a message is taken, so a failure loses nothing.

import type { Buffer } from 'node:buffer'

import { native, sharedWords } from '../runtime/native'
import { copyOf, Slab } from '../runtime/slab'
import { allocateForSlices } from '../runtime/transfers'
import { hot } from './hot-calls'
import type { Endpoint } from './endpoint'
import { takeView, type View } from './lease'
import { allocateOwn } from './own-buffers'

const { COUNT_WORD, DONE, LARGEST_WORD, MAX_SIZES, NEEDS_ROOM, SIZES_WORD, LINGERING } = native
export const BATCH_BYTES: number = 256 * 2 ** 10

/** Small messages are cut from a slab, as Node cuts small Buffers from its pool. */
export class Inbox {
  readonly #slab: Slab
  readonly #largest: number
  /** For `reusedBatch`. */
  #large: Buffer | undefined

  constructor(slabBytes: number, largest: number) {
    this.#slab = new Slab(slabBytes)
    this.#largest = largest
  }

  /** Returns a message, or a status other than `DONE` and `NEEDS_ROOM`. The batch methods return statuses alike. */
  one(endpoint: Endpoint, flags: number): Buffer | number {
    for (;;) {
      const status = this.#receive(endpoint, flags, 1)
      if (status === DONE) return this.#slab.cut(sharedWords[SIZES_WORD])
      if (status !== NEEDS_ROOM) return status
      const outcome = this.#makeRoom(endpoint, flags)
      if (outcome !== NEEDS_ROOM) return outcome
    }
  }

  /** Like `one`, but a message that is too large for the slab is lent in place. */
  oneOrView(endpoint: Endpoint, flags: number): Buffer | View | number {
    for (;;) {
      const status = this.#receive(endpoint, flags, 1)
      if (status === DONE) return this.#slab.cut(sharedWords[SIZES_WORD])
      if (status !== NEEDS_ROOM) return status
      if (sharedWords[SIZES_WORD] > this.#largest) return takeView(endpoint, flags & ~LINGERING)
      this.#slab.renew(endpoint.subject)
    }
  }

  /** Lets the next messages overwrite the earlier ones. */
  rewind(): void {
    this.#slab.used = 0
  }

  batch(endpoint: Endpoint, flags: number, most: number): Buffer[] | number {
    const first = this.one(endpoint, flags)
    if (typeof first === 'number') return first
    const batch = [first]
    try {
      this.#extend(batch, endpoint, flags & ~LINGERING, most)
    } catch {
      // The messages so far are taken, so return them. A lasting failure is thrown by the next call.
    }
    return batch
  }

  /** Like `batch`, but overwrites the previous batch's memory. */
  reusedBatch(endpoint: Endpoint, flags: number, most: number): Buffer[] | number {
    for (;;) {
      this.rewind()
      let status = this.#receive(endpoint, flags, most)
      if (status === DONE) return this.#cutReused(endpoint, flags, most)
      if (status !== NEEDS_ROOM) return status
      const size = sharedWords[SIZES_WORD]
      if (this.#large === undefined || this.#large.length < size)
        this.#large = allocateForSlices(size, endpoint.subject)
      status = receiveAlone(endpoint, flags, this.#large)
      if (status === DONE) return [this.#large.subarray(0, sharedWords[SIZES_WORD])]
      if (status !== NEEDS_ROOM) return status
    }
  }

  #cutReused(endpoint: Endpoint, flags: number, most: number): Buffer[] {
    const batch: Buffer[] = []
    try {
      do this.#cutAll(batch)
      while (
        sharedWords[COUNT_WORD] === MAX_SIZES &&
        batch.length < most &&
        this.#receive(endpoint, flags & ~LINGERING, most - batch.length) === DONE
      )
    } catch {
      // As in `batch`.
    }
    return batch
  }

  #extend(batch: Buffer[], endpoint: Endpoint, flags: number, most: number): void {
    for (let bytes = batch[0].length; batch.length < most && bytes < BATCH_BYTES;) {
      const status = this.#receive(endpoint, flags, most - batch.length)
      if (status === DONE) {
        bytes += this.#cutAll(batch)
        continue
      }
      if (status !== NEEDS_ROOM || bytes + sharedWords[SIZES_WORD] > BATCH_BYTES) return
      const outcome = this.#makeRoom(endpoint, flags)
      if (typeof outcome !== 'number') {
        batch.push(outcome)
        bytes += outcome.length
      }
    }
  }

  #receive(endpoint: Endpoint, flags: number, most: number): number {
    if (this.#slab.bytes.length === 0) this.#slab.renew(endpoint.subject)
    sharedWords[COUNT_WORD] = most < MAX_SIZES ? most : MAX_SIZES
    sharedWords[LARGEST_WORD] = this.#largest
    return hot.take(endpoint.id, flags, this.#slab.bytes, this.#slab.used)
  }

  /**
   * Handles `NEEDS_ROOM`. For a small message, starts a new slab and returns `NEEDS_ROOM`, so that the caller
   * retries. For a large one, tries to receive it into a Buffer of its own.
   */
  #makeRoom(endpoint: Endpoint, flags: number): Buffer | number {
    const size = sharedWords[SIZES_WORD]
    if (size <= this.#largest) {
      this.#slab.renew(endpoint.subject)
      return NEEDS_ROOM
    }
    const own = allocateOwn(size, endpoint.subject)
    const status = receiveAlone(endpoint, flags, own)
    if (status !== DONE) return status
    // Another receiver may have taken the message that `own` was sized for.
    return sharedWords[SIZES_WORD] === size ? own : shrink(own, sharedWords[SIZES_WORD], endpoint)
  }

  /** Adds the messages just received to the batch. Returns the bytes that they take in the slab. */
  #cutAll(batch: Buffer[]): number {
    const [slab, start, first, count] = [this.#slab, this.#slab.used, batch.length, sharedWords[COUNT_WORD]]
    batch.length = first + count
    for (let index = 0; index < count; index++)
      batch[first + index] = slab.cut(sharedWords[SIZES_WORD + index])
    return slab.used - start
  }
}

function receiveAlone(endpoint: Endpoint, flags: number, target: Buffer): number {
  sharedWords[COUNT_WORD] = 1
  sharedWords[LARGEST_WORD] = target.length
  return hot.take(endpoint.id, flags & ~LINGERING, target, 0)
}

function shrink(buffer: Buffer, size: number, endpoint: Endpoint): Buffer {
  const message = buffer.subarray(0, size)
  try {
    return copyOf(message, endpoint.subject)
  } catch {
    return message
  }
}
