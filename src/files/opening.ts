// How every store in files is opened: its arguments are checked, and then it is opened now or by a job.

import { checkOptions, type Checks } from '../runtime/arguments'
import { BytekeelError } from '../runtime/errors'
import { outcomeOf } from '../runtime/jobs'
import { after } from '../runtime/timers'
import type { StoreOpener } from './opener'
import { toAbsolutePath } from './options'
import { checkPermitted } from './permissions'

const RETRY_MS = 10

interface Kind<Options, Opener> {
  /** How messages name the first argument. */
  pathName: 'directory' | 'file'
  checks: Checks<Options>
  /** With `isSync`, returns the store's number. Otherwise returns the number of a job that gives it. */
  openNatively(path: string, options: Partial<Options>, isSync: boolean): number
  makeOpener(id: number, path: string, options: Partial<Options>): Opener
}

export class Opening<
  Options extends { readOnly?: boolean; openTimeoutMs?: number },
  Opener extends StoreOpener,
> {
  readonly #kind: Kind<Options, Opener>

  constructor(kind: Kind<Options, Opener>) {
    this.#kind = kind
  }

  async soon(path: unknown, options: unknown): Promise<Opener> {
    const checked = this.#check(path, options)
    const pauseAfter = pausesWithin(checked[1].openTimeoutMs)
    for (;;) {
      try {
        const [id] = await outcomeOf<number[]>(this.#kind.openNatively(...checked, false))
        return this.#kind.makeOpener(id, ...checked)
      } catch (error) {
        const pauseMs = pauseAfter(error)
        await new Promise((resolve: (value: void) => void): unknown => after(pauseMs, resolve, true))
      }
    }
  }

  now(path: unknown, options: unknown): Opener {
    const checked = this.#check(path, options)
    const pauseAfter = pausesWithin(checked[1].openTimeoutMs)
    for (;;) {
      try {
        return this.#kind.makeOpener(this.#kind.openNatively(...checked, true), ...checked)
      } catch (error) {
        Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, pauseAfter(error))
      }
    }
  }

  #check(path: unknown, options: unknown): [string, Partial<Options>] {
    const { pathName, checks } = this.#kind
    const [absolute, checked] = [toAbsolutePath(path, pathName), checkOptions(options, checks)]
    checkPermitted(absolute, pathName, checked.readOnly ? 'read' : 'write')
    return [absolute, checked]
  }
}

/** Returns a function that says how long to pause before the next attempt, or throws the error if there is none. */
function pausesWithin(timeoutMs: number = 0): (error: unknown) => number {
  const start = process.uptime()
  return (error: unknown): number => {
    const leftMs = timeoutMs - 1000 * (process.uptime() - start)
    if (leftMs <= 0 || !(error instanceof BytekeelError && error.code === 'ERR_LOCKED')) throw error
    return Math.min(leftMs, RETRY_MS)
  }
}
