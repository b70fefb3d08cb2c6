// Converts keys and values to bytes and back. Anything that would not come back unchanged throws ERR_ENCODING.

import { type Buffer, isUtf8 } from 'node:buffer'

import { toBytes } from '../runtime/bytes'
import { BytekeelError, describe, invalidType } from '../runtime/errors'
import { native } from '../runtime/native'
import { stringify } from './json'
import { checkSize, toText } from './keys'
import type { ValueEncoding } from './options'

export interface Encoding {
  encode(value: unknown): string | Uint8Array
  /** The result may share memory with `bytes`. `what` names them in an error message. */
  decode(bytes: Buffer, what: string): unknown
}

const { MAX_VALUE_SIZE } = native

export const ENCODINGS: Record<ValueEncoding, Encoding> = {
  buffer: { encode: encodeBytes, decode: (bytes: Buffer): Buffer => bytes },
  utf8: { encode: encodeText, decode: decodeText },
  json: { encode: (value: unknown): string | Uint8Array => encodeText(stringify(value)), decode: decodeJson },
}

function encodeBytes(value: unknown): string | Uint8Array {
  if (typeof value === 'string') return encodeText(value)
  const bytes = toBytes(value, 'value')
  checkSize(bytes.length, 'value', MAX_VALUE_SIZE)
  return bytes
}

function encodeText(value: unknown): string | Uint8Array {
  if (typeof value !== 'string') throw invalidType('value', 'a string', value)
  return toText(value, 'value', MAX_VALUE_SIZE)
}

function decodeText(bytes: Buffer, what: string): string {
  const text = bytes.toString()
  if (text.includes('\uFFFD') && !isUtf8(bytes)) throw undecodable(text, what, 'UTF-8')
  return text
}

function decodeJson(bytes: Buffer, what: string): unknown {
  const text = decodeText(bytes, what)
  try {
    return JSON.parse(text)
  } catch {
    throw undecodable(text, what, 'JSON')
  }
}

function undecodable(text: string, what: string, form: string): BytekeelError {
  const message = `the stored ${what} ${describe(text)} is not ${form}; open the tree with ${what}Encoding 'buffer'`
  return new BytekeelError('ERR_ENCODING', message)
}
