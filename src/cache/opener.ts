// One opening of a cache, shared by its SharedCache, iterators and locks. It knows what closing has to end.

import type { CacheSettings } from '../../generated/binding'
import { BytekeelError } from '../runtime/errors'
import { sharedWords } from '../runtime/native'
import { warnOfIgnoredOptions } from '../runtime/warnings'
import { Member } from './member'
import type { AdapterDefaults, CacheOptions } from './options'

const SHARED_OPTIONS = ['maxBytes', 'ttlMs', 'evict', 'persist', 'mode'] as const

export class CacheOpener {
  readonly member: Member
  readonly settings: CacheSettings
  /** How messages name the cache. */
  readonly subject: string
  /** Its calls that wait for a lock or a load. */
  readonly waiters: Set<{ reject(error: unknown): void }> = new Set()
  /** Each lets go of a lock or of the right to load. */
  readonly releases: Set<() => void> = new Set()
  #id: number | undefined

  constructor(name: string, options: CacheOptions, { evict, persist }: AdapterDefaults) {
    const asked = { ...options, persist: options.persist ?? persist }
    const { member, settings, refusal } = Member.join(name, { ...asked, prefersNoEviction: evict === false })
    member.hold()
    this.member = member
    this.settings = settings
    this.subject = member.subject
    this.#id = member.id
    const remedy = refusal
      ? `its entries could not be copied into a cache with the new options, since ${refusal}`
      : 'its options change only when its owner opens it and no other process has it open; give the same options everywhere'
    warnOfIgnoredOptions(this.subject, [...SHARED_OPTIONS], { evict, ...asked }, settings, remedy)
  }

  /** The number by which native calls know the cache. Throws ERR_CLOSED once it is closed. */
  get id(): number {
    return this.#id ?? this.#throwClosed()
  }

  get isOpen(): boolean {
    return this.#id !== undefined
  }

  checkOpen(): void {
    if (this.#id === undefined) this.#throwClosed()
  }

  /** Pass it the result of each native call that writes. */
  afterWrite(result: number): number {
    if (sharedWords[0] !== 0) this.member.raise(sharedWords[0])
    return result
  }

  close(): void {
    if (this.#id === undefined) return
    this.#id = undefined
    const error = this.#closedError()
    try {
      for (const waiter of this.waiters) waiter.reject(error)
      for (const release of this.releases) release()
    } finally {
      this.member.letGo()
    }
  }

  #throwClosed(): never {
    throw this.#closedError()
  }

  #closedError(): BytekeelError {
    return new BytekeelError('ERR_CLOSED', `${this.subject} is closed`)
  }
}
