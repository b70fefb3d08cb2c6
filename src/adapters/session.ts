// A store for express-session.

import { type SessionData, Store } from 'express-session'

import { finishGradually } from '../cache/scans'
import type { SharedCache } from '../cache/shared-cache'
import { checkText } from '../runtime/arguments'
import { BytekeelError } from '../runtime/errors'
import { afterPromises } from '../runtime/timers'
import { AdapterCache, type PrefixedOptions } from './prefixed-cache'

type Callback<T = undefined> = (error: unknown, result?: T) => void

/** express-session's own object, which knows its request. */
type LiveSession = SessionData & { req?: { res?: { writableEnded?: boolean } } }

/** For a cookie that has no expiry, in a store that has no ttlMs. Without it, such sessions would fill the cache. */
const USUAL_TTL_MS = 24 * 60 * 60 * 1000

/** Keeps sessions for all processes, each for as long as its cookie lasts, and through restarts of them all. */
export class SessionStore extends Store {
  /** Starts each key. Default 'session:'. */
  readonly prefix: string
  /** The cache behind the store. */
  readonly cache: SharedCache<string>
  readonly #shared: AdapterCache<string>

  /**
   * A session whose cookie has no expiry lasts for `ttlMs` after its last request, or else for a day. The cache persists
   * unless `persist` is false; SharedCache.remove() removes it.
   */
  constructor(name: string, { prefix, ...options }: PrefixedOptions = {}) {
    super()
    this.prefix = checkText(prefix ?? 'session:', 'prefix')
    this.#shared = new AdapterCache(
      name,
      { ...options, valueEncoding: 'utf8' },
      { evict: false, persist: true },
    )
    this.cache = this.#shared.cache
  }

  /** Gives the session, or null. */
  override get(id: string, callback: Callback<SessionData | null>): void {
    this.#answer(callback, (): SessionData | null => parse(this.cache.get(this.prefix + id)))
  }

  /** Saves the session. Where that fails, the one that was saved before is deleted. */
  override set(id: string, session: SessionData, callback?: Callback): void {
    const key = this.prefix + id
    const write = (): void => this.cache.set(key, JSON.stringify(session), { ttlMs: this.#ttlOf(session) })
    this.#answer(callback, (): undefined => void this.#shared.replace(key, write))
  }

  /** Saves the session's cookie alone, and makes the session last as long as that now does. */
  override touch(id: string, session: SessionData, callback?: Callback): void {
    this.#answer(callback, (): undefined => void this.#touch(this.prefix + id, session))
  }

  /** Deletes the session. */
  override destroy(id: string, callback?: Callback): void {
    this.#answer(callback, (): undefined => void this.cache.delete(this.prefix + id))
  }

  /** Gives all the sessions, by their ids. */
  override all(callback: Callback<Record<string, SessionData>>): void {
    const entries: [string, SessionData][] = []
    const read = (keys: string[]): void =>
      this.cache.getMany(keys).forEach((text: string | undefined, index: number): void => {
        const session = parse(text)
        if (session !== null) entries.push([keys[index].slice(this.prefix.length), session])
      })
    answerLater(callback, this.#eachBatch(read), (): Record<string, SessionData> =>
      Object.fromEntries(entries),
    )
  }

  /** Gives all their ids. */
  ids(callback: Callback<string[]>): void {
    const ids: string[] = []
    const note = (keys: string[]): void =>
      keys.forEach((key: string): number => ids.push(key.slice(this.prefix.length)))
    answerLater(callback, this.#eachBatch(note), (): string[] => ids)
  }

  /** Gives their number. */
  override length(callback: Callback<number>): void {
    let count = 0
    answerLater(
      callback,
      this.#eachBatch((keys: string[]): unknown => (count += keys.length)),
      (): number => count,
    )
  }

  /** Deletes them all. */
  override clear(callback?: Callback): void {
    if (callback === undefined) this.cache.clear({ prefix: this.prefix })
    else answerLater(callback, this.#shared.clear(this.prefix), (): undefined => undefined)
  }

  /** Closes the cache. */
  close(): void {
    this.#shared.close()
  }

  #answer<T>(callback: Callback<T> | undefined, work: () => T): void {
    void this.#shared.inOrder((): void => answer(callback, work))
  }

  async #eachBatch(visit: (keys: string[]) => void): Promise<void> {
    return this.#shared.inOrder((): Promise<void> =>
      finishGradually(this.#shared.keyBatches(this.prefix), visit),
    )
  }

  /** The next request starts from the stored cookie. With an old one, save() would take the session to have ended. */
  #touch(key: string, session: SessionData): void {
    const ttlMs = this.#ttlOf(session)
    try {
      // It tries again if another request has changed the session meanwhile, so as not to undo that.
      for (let stored = this.cache.get(key); stored !== undefined; stored = this.cache.get(key)) {
        const touched = JSON.stringify({ ...parse(stored), cookie: session.cookie })
        if (this.cache.compareAndSet(key, stored, touched, { ttlMs })) return
      }
    } catch (error) {
      const lacksRoom =
        error instanceof BytekeelError && /^ERR_(OUT_OF_MEMORY|DATA_TOO_LARGE)$/.test(error.code)
      if (!lacksRoom) throw error
      this.cache.touch(key, ttlMs)
    }
  }

  #ttlOf({ cookie, req }: LiveSession): number {
    if (!cookie?.expires)
      return this.cache.options.ttlMs === Infinity ? USUAL_TTL_MS : this.cache.options.ttlMs
    const leftMs = new Date(cookie.expires).getTime() - Date.now()
    // The request will renew the cookie as it ends. Until then, the cookie may run out under a slow handler.
    return req?.res?.writableEnded === false ? Math.max(leftMs, cookie.originalMaxAge ?? 0) : leftMs
  }
}

function parse(text: string | undefined): SessionData | null {
  return JSON.parse(text ?? 'null') as SessionData | null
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

/** For work that lets the event loop turn. */
function answerLater<T>(callback: Callback<T>, work: Promise<void>, result: () => T): void {
  work.then(
    (): void => answer(callback, result),
    (error: unknown): void => afterPromises((): void => callback(error)),
  )
}
