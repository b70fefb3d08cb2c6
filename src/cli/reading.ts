// One pass over the intact parts of a store. It counts what was read, and notes what was lost.

import { BytekeelError } from '../runtime/errors'
import { countOf, type Output, sizeOf } from './output'

/** Something that could not be read. The fields beside `message` say where it is. */
export interface Loss {
  message: string
  [field: string]: string | number | undefined
}

export class Reading {
  count: number = 0
  bytes: number = 0
  readonly losses: Loss[] = []
  /** Findings that may be damage, or may only be what a crash leaves. */
  readonly notes: string[] = []
  readonly #output: Output
  readonly #activity: string

  constructor(output: Output, activity: string) {
    this.#output = output
    this.#activity = activity
  }

  /** Counts one item, and shows progress. */
  add(bytes: number, done: number, total: number): void {
    this.count++
    this.bytes += bytes
    this.#output.showProgress(this.#activity, done, total)
  }

  describe(noun: string): string {
    return `${countOf(this.count, noun)}, ${sizeOf(this.bytes)}`
  }

  lossLines(): string[] {
    return this.losses.map(({ message }: Loss): string => `Lost: ${message}`)
  }
}

/** Returns the error's message if it reports damage. Any other error is rethrown. */
export function damageIn(error: unknown): string {
  if (error instanceof BytekeelError && error.code === 'ERR_CORRUPT') return error.message
  throw error
}
