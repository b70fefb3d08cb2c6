// One open cache, shared by its SharedCache, iterators and locks. It holds the cache's number, and gives the warnings.

import type { CacheSettings } from '../../generated/binding'
import { BytekeelError } from '../runtime/errors'
import { native, sharedWords } from '../runtime/native'
import { after, type Cancel } from '../runtime/timers'
import { warn, warnOfIgnoredOptions } from '../runtime/warnings'
import type { CacheOptions } from './options'

const PATROL_INTERVAL_MS = 2000

export class CacheOpener {
  readonly settings: CacheSettings
  /** How messages name the cache. */
  readonly subject: string
  #cancelPatrol: Cancel
  #id: number | undefined
  #hasWarnedOfIndex = false

  constructor(name: string, options: CacheOptions) {
    const { id, settings } = native.openCache(name, options)
    this.#id = id
    this.settings = settings
    this.subject = `cache ${JSON.stringify(name)}`
    this.#cancelPatrol = this.#patrolLater()
    warnOfIgnoredOptions(this.subject, ['maxBytes', 'ttlMs', 'evict', 'persist', 'mode'], options, settings)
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
    if (sharedWords[0] !== 0 && !this.#hasWarnedOfIndex) this.#warnOfIndex()
    return result
  }

  /** Refuses all calls from now on. The cache itself stays open until `native.closeCache`. */
  shut(): void {
    this.#id = undefined
    this.#cancelPatrol()
  }

  #warnOfIndex(): void {
    this.#hasWarnedOfIndex = true
    const message =
      `${this.subject} evicts before its memory is full, since its index holds about one entry for each 160 bytes of ` +
      'maxBytes; raise maxBytes to keep more entries this small'
    warn({ code: 'BYTEKEEL_INDEX_FULL', message })
  }

  #patrolLater(): Cancel {
    return after(PATROL_INTERVAL_MS, (): void => {
      if (native.isCacheReplaced(this.id)) this.#warnOfReplacement()
      else this.#cancelPatrol = this.#patrolLater()
    })
  }

  #warnOfReplacement(): void {
    const message =
      `${this.subject}: its file was deleted (by systemd's RemoveIPC, perhaps), and a second cache has the name, whose ` +
      'processes share neither entries nor locks with this one; close it and open it again'
    warn({ code: 'BYTEKEEL_CACHE_REPLACED', message })
  }

  #throwClosed(): never {
    throw new BytekeelError('ERR_CLOSED', `${this.subject} is closed`)
  }
}
