// What a reply says: how a handler's error crosses to its caller, and how each kind of reply settles the call.

import { Buffer } from 'node:buffer'

import { BytekeelError, describe } from '../runtime/errors'
import { native } from '../runtime/native'
import type { Codec } from './codec'

const { REPLY_DEAD, REPLY_ERROR, REPLY_EXPIRED, REPLY_NOTHING, REPLY_RESULT, REPLY_UNREAD } = native
/** Of each field of an error. */
const MAX_TEXT_LENGTH = 2 ** 14

type Fields = Partial<Record<'name' | 'message' | 'code' | 'stack', string | number>>

export function encodeError(error: unknown): Buffer {
  const fields: Fields = {
    message: typeof error === 'string' ? error.slice(0, MAX_TEXT_LENGTH) : describe(error),
  }
  for (const name of ['name', 'message', 'code', 'stack'] as const) {
    try {
      const value: unknown = (error as Fields)[name]
      if (typeof value === 'string') fields[name] = value.slice(0, MAX_TEXT_LENGTH)
      else if (typeof value === 'number') fields[name] = value
    } catch {
      // It is null, or has a getter that throws.
    }
  }
  return Buffer.from(JSON.stringify(fields))
}

/** Returns the result, or throws what the call rejects with. */
export function resultOf(kind: number, bytes: Buffer, codec: Codec | undefined, subject: string): unknown {
  switch (kind) {
    case REPLY_RESULT:
      return codec === undefined ? bytes : codec.decode(bytes)
    case REPLY_NOTHING:
      return undefined
    case REPLY_ERROR:
      throw decodeError(bytes)
    case REPLY_DEAD:
      throw new BytekeelError(
        'ERR_CLOSED',
        `${subject}: the request has used up its attempts, since its servers died`,
      )
    case REPLY_EXPIRED:
      throw new BytekeelError(
        'ERR_HANDLE_EXPIRED',
        `${subject}: the request was purged, or expired with no server; start a server, or raise ttlMs`,
      )
    case REPLY_UNREAD:
      throw new BytekeelError(
        'ERR_OUT_OF_MEMORY',
        `${subject}: the reply was dropped, since the arena is full and this process has read no reply for a second`,
      )
    default:
      throw new BytekeelError('ERR_CLOSED', `${subject} was removed`)
  }
}

function decodeError(bytes: Buffer): Error {
  const { name = 'Error', message = '', code, stack } = JSON.parse(bytes.toString()) as Fields
  const error = Object.defineProperty(new Error(`${message}`), 'name', {
    value: name,
    writable: true,
    configurable: true,
  })
  return Object.assign(error, code === undefined ? {} : { code }, stack === undefined ? {} : { stack })
}
