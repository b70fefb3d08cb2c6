// One pass over all that is intact of a store, which counts what it has read and notes what it could not.

import { BytekeelError } from '../runtime/errors'
import { countOf, type Output, sizeOf } from './output'

/** Beside its sentence, it has the fields that say where it is. */
export interface Loss {
  message: string
  [field: string]: string | number | undefined
}

export class Reading {
  count: number = 0
  bytes: number = 0
  readonly losses: Loss[] = []
  /** What may be damage, and may be what a crash leaves. */
  readonly notes: string[] = []
  readonly #output: Output
  readonly #activity: string

  constructor(output: Output, activity: string) {
    this.#output = output
    this.#activity = activity
  }

  /** After each item. */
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

/** Its message, if it is damage. Any other error is thrown on. */
export function damageIn(error: unknown): string {
  if (error instanceof BytekeelError && error.code === 'ERR_CORRUPT') return error.message
  throw error
}
