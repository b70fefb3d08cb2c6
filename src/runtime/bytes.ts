// Brings every kind of input to the one form that native calls take, and makes room for their output.

import { Buffer } from 'node:buffer'
import { types } from 'node:util'

import { BytekeelError, invalidType, invalidValue } from './errors'

/** A string is taken as UTF-8. A typed array or DataView gives exactly the bytes that it covers. */
export type Bytes = string | ArrayBufferView | ArrayBufferLike

type BufferClass = new (memory: ArrayBufferLike, start: number, length: number) => Buffer

/** The constructor that a Buffer uses for its own slices. It skips the checks of `Buffer.from`. */
export const BufferOver = Reflect.get(Buffer, Symbol.species) as BufferClass

const { isAnyArrayBuffer, isUint8Array } = types

/** Returns a view of the same memory, without a copy. A string is encoded as UTF-8. */
export function toBytes(data: unknown, name: string = 'data'): Uint8Array {
  if (isUint8Array(data) && data.length > 0) return data
  if (typeof data === 'string') return Buffer.from(data)
  if (ArrayBuffer.isView(data) || isAnyArrayBuffer(data)) return cover(data, name)
  throw invalidType(name, 'a string, a typed array, a DataView or an ArrayBuffer', data)
}

export function toTarget(target: unknown, name: string = 'target'): Uint8Array {
  if (isUint8Array(target) && target.length > 0) return target
  if (ArrayBuffer.isView(target)) return cover(target, name)
  throw invalidType(name, 'a typed array or a DataView', target)
}

/** Uninitialised bytes with an ArrayBuffer of their own. `subject` names the object that wants them, for the error. */
export function allocate(size: number, subject: string): Buffer {
  try {
    return Buffer.allocUnsafeSlow(size)
  } catch (cause) {
    throw new BytekeelError('ERR_OUT_OF_MEMORY', `${subject}: no memory for a copy of ${size} bytes`, {
      cause,
    })
  }
}

/**
 * Makes a Uint8Array over the source. A detached buffer is refused: it looks empty, and treating it as empty would
 * silently lose its data.
 */
function cover(source: ArrayBufferView | ArrayBufferLike, name: string): Uint8Array {
  try {
    if (!ArrayBuffer.isView(source)) return new Uint8Array(source)
    return new Uint8Array(source.buffer, source.byteOffset, source.byteLength)
  } catch {
    throw invalidValue(
      `${name} is detached: it was transferred, or belongs to a view or reservation that has ended`,
    )
  }
}
