// A thread's place in a cache, which all its openers of that cache share. So an opener costs no descriptor, mapping or seat.

import type { CacheOptions, CacheSettings } from '../../generated/binding'
import { native } from '../runtime/native'
import { after, type Cancel } from '../runtime/timers'
import { warn } from '../runtime/warnings'
import { Loads } from './loads'
import { Locks } from './locks'
import { Watcher } from './watcher'

const CHECK_INTERVAL_MS = 2000
const ALARMS = [
  {
    bit: native.INDEX_FULL_ALARM,
    code: 'BYTEKEEL_INDEX_FULL',
    text:
      'evicts before its memory is full, since its index holds about one entry for each 160 bytes of maxBytes; raise ' +
      'maxBytes to keep more entries this small',
  },
  {
    bit: native.NEARLY_FULL_ALARM,
    code: 'BYTEKEEL_CACHE_NEARLY_FULL',
    text:
      'is 80% full, and may not evict, so it will refuse new keys once it is full; raise maxBytes, or give its ' +
      'entries shorter lifetimes',
  },
]

export interface Joined {
  member: Member
  settings: CacheSettings
  /** Why the options did not take effect, though nobody else had the cache open. */
  refusal?: string | undefined
}

const membersByName = new Map<string, Member>()

export class Member {
  /** The number by which native calls know the cache. */
  readonly id: number
  /** How messages name the cache. */
  readonly subject: string
  readonly locks: Locks
  readonly loads: Loads
  readonly #name: string
  #holds = 0
  #raisedAlarms = 0
  #cancelCheck: Cancel

  private constructor(name: string, id: number) {
    const watcher = new Watcher(id)
    this.id = id
    this.subject = `cache ${JSON.stringify(name)}`
    this.locks = new Locks(id, watcher)
    this.loads = new Loads(id, watcher)
    this.#name = name
    this.#cancelCheck = this.#checkLater()
  }

  /** The caller must hold() the member. */
  static join(name: string, options: CacheOptions): Joined {
    const known = membersByName.get(name)
    const settings = known && native.reopenCache(known.id, options)
    if (known && settings) return { member: known, settings }
    const { id, dropped, ...opened } = native.openCache(name, options)
    const member = new Member(name, id)
    membersByName.set(name, member)
    if (dropped > 0) {
      const message = `${member.subject}: ${dropped} entries did not fit its new options, and were dropped; raise maxBytes again if that was not meant`
      warn({ code: 'BYTEKEEL_ENTRIES_DROPPED', message })
    }
    return { member, ...opened }
  }

  hold(): void {
    this.#holds++
  }

  /** Leaves the cache with the last hold. */
  letGo(): void {
    if (--this.#holds > 0) return
    if (membersByName.get(this.#name) === this) membersByName.delete(this.#name)
    this.#cancelCheck()
    native.closeCache(this.id)
  }

  /** Warns of each alarm once. */
  raise(alarms: number): void {
    if (alarms === this.#raisedAlarms) return
    for (const { bit, code, text } of ALARMS)
      if (alarms & ~this.#raisedAlarms & bit) warn({ code, message: `${this.subject} ${text}` })
    this.#raisedAlarms |= alarms
  }

  #checkLater(): Cancel {
    return after(CHECK_INTERVAL_MS, (): void => {
      if (native.isCacheReplaced(this.id)) this.#warnOfReplacement()
      else this.#cancelCheck = this.#checkLater()
    })
  }

  #warnOfReplacement(): void {
    const message =
      `${this.subject}: its file was deleted (by systemd's RemoveIPC, perhaps), and a second cache has the name, whose ` +
      'processes share neither entries nor locks with this one; close it and open it again'
    warn({ code: 'BYTEKEEL_CACHE_REPLACED', message })
  }
}
