// Keeps memory that several results share from being transferred, which would empty them all.

import { Buffer } from 'node:buffer'
import { isMainThread, markAsUntransferable } from 'node:worker_threads'

import { keepFromByteStreams } from './byte-streams'
import { allocate } from './bytes'
import { native } from './native'

/** Before Node 24, a web byte stream and `ArrayBuffer.prototype.transfer` ignore the mark. */
export const IS_MARK_ENOUGH: boolean = isMarkEnough()

/** Uninitialised bytes that results can be sliced from. */
export function allocateForSlices(size: number, subject: string): Buffer {
  const bytes = allocate(size, subject)
  forbidTransfer(bytes.buffer)
  return bytes
}

export function forbidTransfer(memory: ArrayBufferLike): void {
  markAsUntransferable(memory)
  if (!IS_MARK_ENOUGH) keepFromByteStreams(memory)
}

/**
 * For a Buffer that the addon has made, which may lie over the addon's own memory. That is freed when this thread ends,
 * so a worker's must reach no other thread. And from Node 24 on, a byte stream refuses it until it has been moved.
 */
export function fromAddon(bytes: Buffer): Buffer {
  if (bytes.length <= native.MAX_COPIED_BYTES) return bytes
  if (isMainThread) {
    const { buffer, byteOffset, length } = bytes as Buffer<ArrayBuffer & { transfer(): ArrayBuffer }>
    return IS_MARK_ENOUGH ? Buffer.from(buffer.transfer(), byteOffset, length) : bytes
  }
  try {
    return Buffer.allocUnsafeSlow(bytes.length).fill(bytes)
  } catch {
    // These may be the only copy, as after a pop.
    return bytes
  }
}

function isMarkEnough(): boolean {
  const probe: ArrayBuffer & { transfer?(): unknown } = new ArrayBuffer(1)
  markAsUntransferable(probe)
  try {
    probe.transfer?.()
    return false
  } catch {
    return true
  }
}
