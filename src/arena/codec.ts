// Turns a channel's messages into bytes and back, by its opener's valueEncoding.

import { Buffer } from 'node:buffer'

import { BufferOver } from '../runtime/bytes'
import type { Encoding } from '../runtime/encodings'
import { encodingFor, type ValueEncoding } from '../runtime/value-encodings'

const MAX_MESSAGE_BYTES = 2 ** 31 - 1
const SCRATCH_BYTES = 16 * 2 ** 10

/** Text of one send is written here, so that it needs no memory of its own. */
const scratch = Buffer.allocUnsafeSlow(SCRATCH_BYTES)
const scratchMemory = scratch.buffer

/** Whether the messages of a call can lie in memory that is reused. A decoded one is always its receiver's to keep. */
export function mayLend(codec: Codec | undefined, reuse: boolean = false): boolean {
  return codec === undefined ? reuse : codec.copiesOut
}

/** Undefined for bytes. `kind` is what carries the messages, for error messages. */
export function codecFor(kind: string, name: ValueEncoding = 'buffer'): Codec | undefined {
  return name === 'buffer' ? undefined : new Codec(kind, name)
}

export class Codec {
  /** Whether a decoded message never shares memory with its bytes, which can then be reused at once. */
  readonly copiesOut: boolean
  readonly #encoding: Encoding

  constructor(kind: string, name: Exclude<ValueEncoding, 'buffer'>) {
    this.copiesOut = name !== 'v8'
    this.#encoding = encodingFor(kind, name, MAX_MESSAGE_BYTES)
  }

  encode(message: unknown): string | Uint8Array {
    return this.#encoding.encode(message)
  }

  /** The bytes hold only until the next call. */
  encodeBriefly(message: unknown): string | Uint8Array {
    const encoded = this.#encoding.encode(message)
    const isShortText = typeof encoded === 'string' && encoded.length * 3 <= SCRATCH_BYTES
    return isShortText ? new BufferOver(scratchMemory, 0, scratch.write(encoded)) : encoded
  }

  decode(bytes: Buffer): unknown {
    return this.#encoding.decode(bytes, 'value')
  }
}
