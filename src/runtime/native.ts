// The loaded addon, and the things that it needs from JavaScript.

import { EventEmitter } from 'node:events'
import { getSystemErrorName } from 'node:util'

import type { Failure } from '../../generated/binding'
import { withoutAsyncContext } from './async-context'
import { BytekeelError, type ErrorCode, invalidValue, outOfRange } from './errors'
import { loadAddon } from './load-addon'

export const native: ReturnType<typeof loadAddon> = withoutAsyncContext(loadAddon)

/** Handles, ids and other numbers cross to and from native calls in this array. A handle is in its wire order. */
export const sharedWords: Uint32Array = native.newSharedWords()

/**
 * Emits 'ring' with a bell's number, once for each `native.listen`. It also emits 'ring' with each job's number as it
 * ends.
 */
export const bells: EventEmitter<{ ring: [number] }> = new EventEmitter()

/**
 * Holds the functions that the addon refers to weakly. Whatever refers to it keeps this copy of the package alive. When
 * it is collected, the addon closes all that is still open.
 */
export const ROOT: object[] = []

/** Keeps a function alive for as long as this copy of the package. */
export function keep<T extends object>(callback: T): T {
  ROOT.push(callback)
  return callback
}

withoutAsyncContext((): void =>
  native.initialize(
    ROOT,
    sharedWords,
    native.weakCallback(keep(makeError)),
    native.weakCallback(keep((bell: number): void => void bells.emit('ring', bell))),
  ),
)

function makeError({ code, message, errno, path }: Failure): Error {
  if (code === 'ERR_INVALID_ARG_VALUE') return invalidValue(message)
  if (code === 'ERR_OUT_OF_RANGE') return outOfRange(message)
  const systemCode = errno === undefined ? undefined : getSystemErrorName(-errno)
  return new BytekeelError(code as ErrorCode, message, { systemCode, path })
}
