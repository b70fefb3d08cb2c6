// Stored bytes and names, in forms that cannot drive a terminal.

import { type Buffer, isUtf8 } from 'node:buffer'

/** Control characters, and the characters that reorder or break a line. */
const UNSAFE = /[\p{Cc}\p{Bidi_Control}\p{Zl}\p{Zp}]/gu
/** Splits bytes, read as Latin-1, into runs of ASCII, sequences that may be one UTF-8 character, and single bytes. */
const PIECE = /[^\x80-\xff]+|[\xc2-\xdf][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}|[\xf0-\xf4][\x80-\xbf]{3}|./gs
const SHORT_ESCAPES: Record<string, string> = { '\n': '\\n', '\r': '\\r', '\t': '\\t' }
/** Longer text goes out as Base64, since escaping it might exceed the longest string that JavaScript allows. */
const MAX_JSON_TEXT_BYTES = 16 * 2 ** 20

export function printable(text: string): string {
  return text.replace(
    UNSAFE,
    (unsafe: string): string =>
      SHORT_ESCAPES[unsafe] ?? (unsafe < '\x80' ? byteEscape(unsafe) : unitEscape(unsafe)),
  )
}

/** No two inputs give the same text: a backslash is doubled, and a byte that is not UTF-8 is \xNN. */
export function escapeBytes(bytes: Buffer): string {
  const escapeText = (text: Buffer): string => printable(text.toString().replaceAll('\\', '\\\\'))
  if (isUtf8(bytes)) return escapeText(bytes)
  return bytes.toString('latin1').replace(PIECE, (piece: string, at: number): string => {
    const text = bytes.subarray(at, at + piece.length)
    return isUtf8(text) ? escapeText(text) : Array.from(piece, byteEscape).join('')
  })
}

export function toJson(value: unknown): string {
  return JSON.stringify(value).replace(UNSAFE, unitEscape)
}

/** A JSON field for the bytes: `name` with their text, or `nameBase64` if they are not UTF-8 or are too long. */
export function jsonField(name: string, bytes: Buffer): Record<string, string> {
  const isText = bytes.length <= MAX_JSON_TEXT_BYTES && isUtf8(bytes)
  return isText ? { [name]: bytes.toString() } : { [`${name}Base64`]: bytes.toString('base64') }
}

function byteEscape(byte: string): string {
  return `\\x${byte.charCodeAt(0).toString(16).padStart(2, '0')}`
}

function unitEscape(unit: string): string {
  return `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`
}
