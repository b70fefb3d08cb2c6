// Translates our errors to the codes that users of Level test for.

import { BytekeelError, type ErrorCode } from '../../runtime/errors'

const LEVEL_CODES: Partial<Record<ErrorCode, string>> = {
  ERR_LOCKED: 'LEVEL_LOCKED',
  ERR_CORRUPT: 'LEVEL_CORRUPTION',
  ERR_IO: 'LEVEL_IO_ERROR',
  ERR_READ_ONLY: 'LEVEL_READONLY',
}

/** Throws the error under Level's code for it, or unchanged if Level has none. */
export function throwForLevel(error: unknown): never {
  const code = error instanceof BytekeelError ? LEVEL_CODES[error.code] : undefined
  throw code === undefined
    ? error
    : Object.assign(new Error((error as Error).message, { cause: error }), { code })
}

export function attempt<T>(call: () => T): T {
  try {
    return call()
  } catch (error) {
    throwForLevel(error)
  }
}
