// What the producers and the consumer agree on.

import { type BytekeelError, SharedArena } from 'bytekeel'

export const CHANNEL = 'files'

/** Each blob is one part of a file, after the file's number as a u32, and a u32 that is 1 for its last part. */
export const HEADER_BYTES = 8

/** A producer is sent a list of these. */
export type Task = [number: number, path: Buffer]

/** At its end it sends back a list of these, for the files that it could not read. */
export type Refusal = [number: number, code: string | undefined]

/** Small enough to stay in the processor's cache, and for a chunk to hold several. */
export function partBytesFor(arena: SharedArena): number {
  return Math.min(256 * 2 ** 10, arena.options.chunkSize >> 3)
}

/** For a child process. The arena has gone where its parent was killed as it started. */
export function attachOrExit(name: string): SharedArena {
  try {
    return SharedArena.attach(name)
  } catch (error) {
    if ((error as BytekeelError).code === 'ERR_NOT_FOUND') process.exit(1)
    throw error
  }
}
