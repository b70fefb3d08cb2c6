// Converts keys and values to bytes and back. Anything that would not come back unchanged throws ERR_ENCODING.

import { type Buffer, isUtf8 } from 'node:buffer'

import { toBytes } from './bytes'
import { BytekeelError, describe, invalidType } from './errors'
import { stringify } from './json'
import { checkSize, toText } from './text'

export interface Encoding {
  encode(value: unknown): string | Uint8Array
  /** The result may share memory with `bytes`. `what` names them in an error message. */
  decode(bytes: Buffer, what: string): unknown
}

/** `kind` is what holds the values, for error messages. */
export function encodingsOf(
  kind: string,
  maxValueSize: number,
): Record<'buffer' | 'utf8' | 'json', Encoding> {
  function encodeBytes(value: unknown): string | Uint8Array {
    if (typeof value === 'string') return encodeText(value)
    const bytes = toBytes(value, 'value')
    checkSize(bytes.length, 'value', maxValueSize)
    return bytes
  }

  function encodeText(value: unknown): string | Uint8Array {
    if (typeof value !== 'string') throw invalidType('value', 'a string', value)
    return toText(value, 'value', maxValueSize)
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
    const message = `the stored ${what} ${describe(text)} is not ${form}; open the ${kind} with ${what}Encoding 'buffer'`
    return new BytekeelError('ERR_ENCODING', message)
  }

  return {
    buffer: { encode: encodeBytes, decode: (bytes: Buffer): Buffer => bytes },
    utf8: { encode: encodeText, decode: decodeText },
    json: {
      encode: (value: unknown): string | Uint8Array => encodeText(stringify(value)),
      decode: decodeJson,
    },
  }
}
