// The package's error class, and the errors for wrong arguments, which follow Node's.

import { inspect } from 'node:util'

export type ErrorCode =
  | 'ERR_NOT_FOUND'
  | 'ERR_EXISTS'
  | 'ERR_LOCKED'
  | 'ERR_READ_ONLY'
  | 'ERR_CLOSED'
  | 'ERR_TIMEOUT'
  | 'ERR_INVALID_HANDLE'
  | 'ERR_HANDLE_EXPIRED'
  | 'ERR_OUT_OF_MEMORY'
  | 'ERR_DATA_TOO_LARGE'
  | 'ERR_RING_EXHAUSTED'
  | 'ERR_ENCODING'
  | 'ERR_CORRUPT'
  | 'ERR_UNSUPPORTED_FORMAT'
  | 'ERR_UNSUPPORTED_PLATFORM'
  | 'ERR_IO'

interface ErrorDetails {
  systemCode?: string | undefined
  path?: string | undefined
  cause?: unknown
}

/** The class of every failure except a wrong argument. That is a TypeError or a RangeError with a code, as in Node. */
export class BytekeelError extends Error {
  /** The kind of failure. */
  readonly code: ErrorCode
  /** The operating system's name for the failure ('ENOSPC', 'EACCES'), if the failure came from the system. */
  declare readonly systemCode?: string
  /** The file concerned, where there is one. */
  declare readonly path?: string
  /** On an error of sendMany(): how many of its messages were sent. */
  declare readonly sent?: number

  /** @internal */
  constructor(code: ErrorCode, message: string, { systemCode, path, cause }: ErrorDetails = {}) {
    super(message, cause === undefined ? undefined : { cause })
    this.code = code
    if (systemCode !== undefined) this.systemCode = systemCode
    if (path !== undefined) this.path = path
  }

  static {
    Object.defineProperty(this.prototype, 'name', {
      value: 'BytekeelError',
      writable: true,
      configurable: true,
    })
  }
}

export function invalidType(name: string, expected: string, received: unknown): TypeError {
  const message = `${name} must be ${expected}; received ${describe(received)}`
  return Object.assign(new TypeError(message), { code: 'ERR_INVALID_ARG_TYPE' })
}

export function invalidValue(message: string): TypeError {
  return Object.assign(new TypeError(message), { code: 'ERR_INVALID_ARG_VALUE' })
}

export function outOfRange(message: string): RangeError {
  return Object.assign(new RangeError(message), { code: 'ERR_OUT_OF_RANGE' })
}

/** A short form of any value, for a message. */
export function describe(value: unknown): string {
  const limits = { depth: 0, maxArrayLength: 4, maxStringLength: 40, breakLength: Infinity }
  try {
    return inspect(value, { ...limits, customInspect: false }).slice(0, 120)
  } catch {
    // A detached DataView throws, and so may anything with a getter.
    return 'an object that cannot be shown'
  }
}
