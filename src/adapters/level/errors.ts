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

/** If the call returns a promise, this translates its failure too. */
export function attempt<T>(call: () => T): T {
  try {
    const outcome = call()
    return outcome instanceof Promise ? (outcome.catch(throwForLevel) as T) : outcome
  } catch (error) {
    throwForLevel(error)
  }
}

export function notOpen(): Error {
  return Object.assign(new Error('Database is not open'), { code: 'LEVEL_DATABASE_NOT_OPEN' })
}
