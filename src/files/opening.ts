// How every store in files is opened: its arguments are checked, and then it is opened now or by a job.

import { checkOptions, type Checks } from '../runtime/arguments'
import { outcomeOf } from '../runtime/jobs'
import type { StoreOpener } from './opener'
import { toAbsolutePath } from './options'
import { checkPermitted } from './permissions'

interface Kind<Options, Opener> {
  /** How messages name the first argument. */
  pathName: 'directory' | 'file'
  checks: Checks<Options>
  /** With `isSync`, returns the store's number. Otherwise returns the number of a job that gives it. */
  openNatively(path: string, options: Partial<Options>, isSync: boolean): number
  makeOpener(id: number, path: string, options: Partial<Options>): Opener
}

export class Opening<Options extends { readOnly?: boolean }, Opener extends StoreOpener> {
  readonly #kind: Kind<Options, Opener>

  constructor(kind: Kind<Options, Opener>) {
    this.#kind = kind
  }

  async soon(path: unknown, options: unknown): Promise<Opener> {
    const checked = this.#check(path, options)
    const [id] = await outcomeOf<number[]>(this.#kind.openNatively(...checked, false))
    return this.#kind.makeOpener(id, ...checked)
  }

  now(path: unknown, options: unknown): Opener {
    const checked = this.#check(path, options)
    return this.#kind.makeOpener(this.#kind.openNatively(...checked, true), ...checked)
  }

  #check(path: unknown, options: unknown): [string, Partial<Options>] {
    const { pathName, checks } = this.#kind
    const [absolute, checked] = [toAbsolutePath(path, pathName), checkOptions(options, checks)]
    checkPermitted(absolute, pathName, checked.readOnly ? 'read' : 'write')
    return [absolute, checked]
  }
}
