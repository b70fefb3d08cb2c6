// The forms that a blob's id may take, and how an id is passed to a native call.

import { types } from 'node:util'

import { describe, invalidType, invalidValue } from '../runtime/errors'
import { sharedWords } from '../runtime/native'

/** 16 bytes, or their 32 hex digits in either case, with or without a UUID's dashes. */
export type BlobId = string | Uint8Array

export const ID_BYTES = 16

const HEX_ID = /^(?:[\da-f]{32}|[\da-f]{8}(?:-[\da-f]{4}){3}-[\da-f]{12})$/i
const sharedId = Buffer.from(sharedWords.buffer, sharedWords.byteOffset, ID_BYTES)

/** Checks the id, and writes it to the shared words, where the next native call reads it. */
export function passId(id: unknown): void {
  if (typeof id === 'string') {
    if (!HEX_ID.test(id)) throw invalidValue(`id must be 32 hex digits, or a UUID; received ${describe(id)}`)
    sharedId.write(id.replaceAll('-', ''), 'hex')
  } else if (types.isUint8Array(id)) {
    if (id.length !== ID_BYTES) throw invalidValue(`id must be 16 bytes; received ${id.length}`)
    sharedId.set(id)
  } else {
    throw invalidType('id', 'a string or a Uint8Array', id)
  }
}
