// A log as a stream: one record for each chunk.

import { Writable } from 'node:stream'

import { toBytes } from '../runtime/bytes'
import type { LogOpener } from './opener'

type Callback = (error?: Error | null) => void

export function writableOf(opener: LogOpener): Writable {
  return new Writable({
    write(chunk: Buffer, _encoding: BufferEncoding, callback: Callback): void {
      callBackAfter((): unknown => opener.enqueue(toBytes(chunk)), callback)
    },
    final(callback: Callback): void {
      callBackAfter((): unknown => opener.commit(), callback)
    },
  })
}

/** Calls back when the work is done. The stream waits, and so pushes back, only if the work returns a promise. */
function callBackAfter(work: () => unknown, callback: Callback): void {
  let outcome: unknown
  try {
    outcome = work()
  } catch (error) {
    return callback(error as Error)
  }
  if (outcome instanceof Promise) outcome.then((): void => callback(), callback)
  else callback()
}
