// A store for express-session.

import { type SessionData, Store } from 'express-session'

import type { SharedCache } from '../cache/shared-cache'
import { afterPromises } from '../runtime/timers'
import { openPrefixed, type PrefixedOptions } from './prefixed-cache'

type Callback<T = undefined> = (error: unknown, result?: T) => void

/** For a cookie that has no expiry, in a cache that has no ttlMs. Without it, such sessions would fill the cache. */
const USUAL_TTL_MS = 24 * 60 * 60 * 1000

/** Keeps sessions for all processes, each for as long as its cookie lasts. */
export class SessionStore extends Store {
  /** Starts each key. Default 'session:'. */
  readonly prefix: string
  /** The cache behind the store. */
  readonly cache: SharedCache<string>

  /** A session whose cookie has no expiry lasts for `ttlMs` after its last request, or else for a day. */
  constructor(name: string, options?: PrefixedOptions) {
    super()
    const [cache, prefix] = openPrefixed(name, options, 'session:')
    this.cache = cache
    this.prefix = prefix
  }

  /** Gives the session, or null. */
  override get(id: string, callback: Callback<SessionData | null>): void {
    answer(callback, (): SessionData | null => this.#read(this.prefix + id))
  }

  /** Saves the session. */
  override set(id: string, session: SessionData, callback?: Callback): void {
    answer(callback, (): undefined => {
      const ttlMs = this.#ttlOf(session)
      if (ttlMs > 0) this.cache.set(this.prefix + id, JSON.stringify(session), { ttlMs })
      else this.cache.delete(this.prefix + id)
    })
  }

  /** Makes the session last as long as its cookie now does. */
  override touch(id: string, session: SessionData, callback?: Callback): void {
    answer(
      callback,
      (): undefined => void this.cache.touch(this.prefix + id, Math.max(1, this.#ttlOf(session))),
    )
  }

  /** Deletes the session. */
  override destroy(id: string, callback?: Callback): void {
    answer(callback, (): undefined => void this.cache.delete(this.prefix + id))
  }

  /** Gives all the sessions, by their ids. */
  override all(callback: Callback<Record<string, SessionData>>): void {
    const entryOf = (key: string): [string, SessionData][] => {
      const session = this.#read(key)
      return session === null ? [] : [[key.slice(this.prefix.length), session]]
    }
    answer(callback, (): Record<string, SessionData> => Object.fromEntries(this.#keys().flatMap(entryOf)))
  }

  /** Gives their number. */
  override length(callback: Callback<number>): void {
    answer(callback, (): number => this.#keys().length)
  }

  /** Deletes them all. */
  override clear(callback?: Callback): void {
    answer(callback, (): undefined => void this.cache.clear({ prefix: this.prefix }))
  }

  /** Closes the cache. */
  close(): void {
    this.cache.close()
  }

  #keys(): string[] {
    return [...this.cache.keys({ prefix: this.prefix })]
  }

  #read(key: string): SessionData | null {
    return JSON.parse(this.cache.get(key) ?? 'null') as SessionData | null
  }

  #ttlOf({ cookie }: SessionData): number {
    if (cookie?.expires) return new Date(cookie.expires).getTime() - Date.now()
    return this.cache.options.ttlMs === Infinity ? USUAL_TTL_MS : this.cache.options.ttlMs
  }
}

/** The work is done at once. The callback comes later, as callers of a store expect. */
function answer<T>(callback: Callback<T> | undefined, work: () => T): void {
  let outcome: [unknown, T?]
  try {
    outcome = [null, work()]
  } catch (error) {
    if (callback === undefined) throw error
    outcome = [error]
  }
  if (callback !== undefined) afterPromises((): void => callback(...outcome))
}
