// Views and reservations: arena memory as a Buffer that is emptied when its lease ends.

import { markAsUntransferable } from 'node:worker_threads'

import { integerIn } from '../runtime/arguments'
import { keepFromByteStreams } from '../runtime/byte-streams'
import { BytekeelError } from '../runtime/errors'
import { Handle } from './handle'
import { keep, native, ROOT, sharedWords } from '../runtime/native'
import { IS_MARK_ENOUGH } from '../runtime/transfers'
import type { Endpoint } from './endpoint'
import type { Opener } from './opener'

/**
 * A blob in place, uncopied. Its bytes stay until release(), even if the blob expires or this opener acknowledges it.
 * They do not stay if other openers release the blob. Release a view, or commit a reservation, only after
 * asynchronous users of its bytes (a socket write, zlib) have finished.
 */
export interface View extends Disposable {
  /** Shared with every other reader: do not write to it. Empty after release() or the arena's close(). */
  readonly bytes: Buffer
  /** Ends the view. It does not acknowledge the blob. */
  release(): void
}

/** Room in the arena, to fill in place. It holds whatever earlier blobs left there. */
export interface Reservation extends Disposable {
  /** Empty after commit() or abort(). Disposing an uncommitted reservation aborts it. */
  readonly bytes: Buffer
  /**
   * Publishes the first `size` bytes, by default all. Throws ERR_HANDLE_EXPIRED if the reservation outlived the TTL.
   */
  commit(size?: number): Handle
  /** Gives the room back. Harmless after commit(). */
  abort(): void
}

/** Watches the memory rather than the lease, since a user may keep only the bytes. */
const forgotten = new FinalizationRegistry<number>(native.endLease)
const OWNER = Symbol('bytekeel')
let lastLeaseId = 0

const { transfer } = ArrayBuffer.prototype as { transfer?: () => ArrayBuffer }
// A polyfill might copy, and would run JavaScript inside a native call.
if (transfer !== undefined && /^function transfer\(\) \{\s*\[native code]/.test(String(transfer)))
  native.useTransfer(keep(transfer))

export function openView(opener: Opener, handle: Handle): View | undefined {
  const id = ++lastLeaseId
  handle.toWords(sharedWords)
  const memory = native.view(opener.id, id)
  return memory === null ? undefined : viewOf(opener, id, memory)
}

/** Takes a channel's next message in place. Otherwise returns the take's status. */
export function takeView({ id: channelId, opener }: Endpoint, flags: number): View | number {
  const id = ++lastLeaseId
  const memory = native.takeView(channelId, flags, id)
  return typeof memory === 'number' ? memory : viewOf(opener, id, memory)
}

function viewOf(opener: Opener, id: number, memory: ArrayBuffer): View {
  if (!IS_MARK_ENOUGH) keepFromByteStreams(memory)
  return new ArenaView(new Lease(opener, id, memory))
}

export function reserve(opener: Opener, size: number, readers: number): Reservation {
  const id = ++lastLeaseId
  return new ArenaReservation(new Lease(opener, id, native.reserve(opener.id, id, size, readers)))
}

class Lease {
  readonly opener: Opener
  readonly #id: number
  #bytes: Buffer | undefined

  constructor(opener: Opener, id: number, memory: ArrayBuffer) {
    this.opener = opener
    this.#id = id
    this.#bytes = Buffer.from(memory)
    // A lease ends with its thread, so its memory should stay there. A stricter mark would keep us from detaching it.
    if (!IS_MARK_ENOUGH) markAsUntransferable(memory)
    // A program may keep only the bytes, and the lease must then outlive `jest.resetModules()`.
    Object.defineProperty(memory, OWNER, { value: ROOT })
    forgotten.register(memory, id, this)
  }

  get bytes(): Buffer {
    return this.isActive && this.#bytes !== undefined ? this.#bytes : Buffer.alloc(0)
  }

  get isActive(): boolean {
    return this.#bytes !== undefined && this.opener.isOpen
  }

  /** Ends the lease by a native call, unless it has ended. */
  end(finish: (id: number) => void = native.endLease): void {
    if (this.#bytes === undefined) return
    forgotten.unregister(this)
    try {
      finish(this.#id)
    } finally {
      this.#bytes = undefined
    }
  }
}

class ArenaView implements View {
  readonly #lease: Lease

  constructor(lease: Lease) {
    this.#lease = lease
  }

  get bytes(): Buffer {
    return this.#lease.bytes
  }

  release(): void {
    this.#lease.end()
  }

  [Symbol.dispose](): void {
    this.#lease.end()
  }
}

class ArenaReservation implements Reservation {
  readonly #lease: Lease
  readonly #size: number

  constructor(lease: Lease) {
    this.#lease = lease
    this.#size = lease.bytes.length
  }

  get bytes(): Buffer {
    return this.#lease.bytes
  }

  commit(size: number = this.#size): Handle {
    const { opener, isActive } = this.#lease
    opener.checkOpen()
    if (!isActive)
      throw new BytekeelError(
        'ERR_CLOSED',
        `${opener.subject}: the reservation was committed or aborted already`,
      )
    integerIn(0, this.#size)(size, 'size')
    this.#lease.end((id: number): void => native.commit(id, size))
    return Handle.fromWords(sharedWords)
  }

  abort(): void {
    this.#lease.end()
  }

  [Symbol.dispose](): void {
    this.#lease.end()
  }
}
