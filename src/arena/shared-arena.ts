// Blobs in shared memory, named by handles.

import type { Opened } from '../../generated/binding'
import {
  APPEND_CHECKS,
  type AppendOptions,
  ARENA_CHECKS,
  type ArenaOptions,
  ATTACH_CHECKS,
  type AttachOptions,
  CHANNEL_CHECKS,
  DEFAULT_CLEANUP_INTERVAL_MS,
  PRESETS,
  TOPIC_CHECKS,
  WAITING_APPEND_CHECKS,
} from './options'
import type { ArenaStats, ChunkInfo } from './reports'
import { checkName, checkOptions, checkWaitOptions, integerIn, type WaitOptions } from '../runtime/arguments'
import { type Bytes, toBytes, toTarget } from '../runtime/bytes'
import type { JsonIfWrongFor, Utf8IfWrongFor, V8IfWrongFor, WrongEncoding } from '../runtime/value-types'
import type { Channel, ChannelOptions } from './channel'
import { OpenTopics } from './arena-topic'
import type { Topic, TopicOptions } from './topic'
import { OpenChannels } from './open-channels'
import { invalidValue } from '../runtime/errors'
import { resolveFairly } from './fair-turn'
import { Handle, type HandleLike } from './handle'
import { openView, type Reservation, reserve, type View } from './lease'
import { native, sharedWords } from '../runtime/native'
import { hot } from './hot-calls'
import { Opener } from './opener'
import type { Attempt } from './wait-queue'
import { messagesLeftIn, warnOfIgnoredOptions, warnOfReplacedMessages } from './warnings'

const checkSize = integerIn(0)
const FROM_FACTORY = Symbol('from a factory')

/** Blobs that any number of processes and threads append and read without locks. */
export class SharedArena implements Disposable {
  /** Sets of options. They differ in heap page size, prefetch threshold and decay. */
  static readonly presets: Record<'default' | 'performance' | 'memoryEfficient', ArenaOptions> = PRESETS

  /** The arena's name, or undefined for a heap arena. */
  readonly name: string | undefined
  /** Whether other processes can attach. */
  readonly isShared: boolean
  /** The settings in force. */
  readonly options: Readonly<Required<ArenaOptions>>

  readonly #opener: Opener
  readonly #channels: OpenChannels
  readonly #topics: OpenTopics

  private constructor(proof: symbol, name: string | undefined, opened: Opened, options: AttachOptions) {
    if (proof !== FROM_FACTORY) throw invalidValue('use SharedArena.create, attach, open or heap, not new')
    const { cleanupIntervalMs = DEFAULT_CLEANUP_INTERVAL_MS } = options
    this.name = name
    this.isShared = name !== undefined
    this.options = Object.freeze({ ...opened.settings, cleanupIntervalMs })
    this.#opener = new Opener(opened.id, name, options.cleanupIntervalMs)
    this.#channels = new OpenChannels(this.#opener)
    this.#topics = new OpenTopics(this.#opener)
  }

  /** Creates an arena, replacing what dead processes left. Throws ERR_EXISTS if the name is in use or persists. */
  static create(name: string, options?: ArenaOptions): SharedArena {
    const checked = checkOptions(options, ARENA_CHECKS)
    const dropped = messagesLeftIn(checkName(name))
    const arena = new SharedArena(FROM_FACTORY, name, native.createArena(name, checked), checked)
    if (dropped > 0) warnOfReplacedMessages(name, dropped)
    return arena
  }

  /** Attaches to an arena, or throws ERR_NOT_FOUND. Blobs stay readable even if their creator was killed. */
  static attach(name: string, options?: AttachOptions): SharedArena {
    const checked = checkOptions(options, ATTACH_CHECKS)
    return new SharedArena(FROM_FACTORY, name, native.attachArena(checkName(name)), checked)
  }

  /** Attaches, or creates. Any number of processes may race to call it. */
  static open(name: string, options?: ArenaOptions): SharedArena {
    const checked = checkOptions(options, ARENA_CHECKS)
    const opened = native.openArena(checkName(name), checked)
    warnOfIgnoredOptions(name, checked, opened.settings)
    return new SharedArena(FROM_FACTORY, name, opened, checked)
  }

  /** Creates an arena in private memory. It has no name, so nobody can attach to it. */
  static heap(options?: ArenaOptions): SharedArena {
    const checked = checkOptions(options, ARENA_CHECKS)
    return new SharedArena(FROM_FACTORY, undefined, native.heapArena(checked), checked)
  }

  /** Unlinks this arena's files, and nobody else's, and returns how many. ERR_LOCKED while it is in use. */
  static remove(name: string): number {
    return native.removeArena(checkName(name))
  }

  /** The arenas on this machine that this user can open. Looking changes nothing. */
  static list(): { name: string; bytes: number; inUse: boolean }[] {
    return native.listArenas()
  }

  /**
   * Copies the bytes into a new blob. Any size from 0 up works: a blob larger than a chunk gets a chunk of its own.
   * Throws ERR_OUT_OF_MEMORY while the arena is at its limit. Throws ERR_DATA_TOO_LARGE if the blob could never fit,
   * or has 2 GiB or more.
   */
  append(data: Bytes, options?: AppendOptions): Handle {
    const readers = readersOf(options)
    hot.append(this.#opener.id, readers, toBytes(data))
    return Handle.fromWords(sharedWords)
  }

  /** Like append(), but waits for room. Rejects with ERR_OUT_OF_MEMORY only if 256 MiB are waiting already. */
  appendWhenReady(data: Bytes, options?: AppendOptions & WaitOptions): Promise<Handle> {
    try {
      const { readers = 1, ...wait } = checkWaitOptions(options, WAITING_APPEND_CHECKS)
      const bytes = toBytes(data)
      const id = this.#opener.id
      if (this.#opener.appenders.isClear() && native.tryAppend(id, bytes, readers) === native.DONE) {
        return resolveFairly(Handle.fromWords(sharedWords))
      }
      const attemptWith =
        ([copy]: Uint8Array[]): Attempt<Handle> =>
        (resolve: (handle: Handle) => void): number => {
          const status = native.tryAppend(this.#opener.id, copy, readers)
          if (status === native.DONE) resolve(Handle.fromWords(sharedWords))
          return status
        }
      return this.#opener.waitWith([bytes], this.#opener.appenders, wait, attemptWith)
    } catch (error) {
      return Promise.reject(error)
    }
  }

  /** Room to fill in place, for example with fs.readSync. The blob's TTL starts now. */
  reserve(size: number, options?: AppendOptions): Reservation {
    return reserve(this.#opener, checkSize(size, 'size'), readersOf(options))
  }

  /** Returns a copy of the blob, or undefined if it is released, expired or not of this arena. */
  resolve(handle: HandleLike): Buffer | undefined {
    return this.#opener.resolve(Handle.from(handle))
  }

  /**
   * Copies the blob into the target and returns its size. Returns undefined as resolve() does, but may have written
   * to the target by then. Throws ERR_OUT_OF_RANGE if the target is too small.
   */
  resolveInto(handle: HandleLike, target: ArrayBufferView): number | undefined {
    const blob = Handle.from(handle)
    const bytes = toTarget(target)
    blob.toWords(sharedWords)
    return hot.resolveInto(this.#opener.id, bytes) ? blob.size : undefined
  }

  /** The blob in place; undefined as for resolve(). */
  view(handle: HandleLike): View | undefined {
    return openView(this.#opener, Handle.from(handle))
  }

  /**
   * Counts one reader as done. Returns false and does nothing if the blob is released, expired or not of this arena.
   */
  acknowledge(handle: HandleLike): boolean {
    return this.#opener.acknowledge(Handle.from(handle))
  }

  /** One sweep now. Returns the number of chunks whose memory was given back. */
  cleanup(): number {
    return this.#opener.cleanup()
  }

  /** Opens or creates a queue of messages in the arena. Its creator fixes the capacity and ttlMs. */
  channel<V extends string = string>(
    name: string,
    options: ChannelOptions & { valueEncoding: 'utf8' },
  ): Channel<V>
  channel<V>(
    name: string,
    options: ChannelOptions & { valueEncoding: Utf8IfWrongFor<V> | JsonIfWrongFor<V> | V8IfWrongFor<V> },
  ): WrongEncoding<'this valueEncoding cannot carry this type'>
  channel<V = unknown>(name: string, options: ChannelOptions & { valueEncoding: 'json' | 'v8' }): Channel<V>
  channel(name: string, options?: ChannelOptions & { valueEncoding?: 'buffer' }): Channel
  channel<V = unknown>(name: string, options: ChannelOptions): Channel<V>
  /** Last, since it is the one that `ReturnType` and `Parameters` see. */
  channel(name: string, options?: ChannelOptions & { valueEncoding?: 'buffer' }): Channel
  channel(name: string, options?: ChannelOptions): Channel<unknown> | Channel | WrongEncoding<string> {
    const checked = checkOptions(options, CHANNEL_CHECKS)
    this.#opener.noticeRemovals()
    return this.#channels.open(name, checked)
  }

  /** The names of the channels that exist now, sorted. */
  channels(): string[] {
    return native.channelNames(this.#opener.id)
  }

  /**
   * Ends the channel, drops what is queued, and frees its name and memory. Returns false if there is no such channel.
   */
  removeChannel(name: string): boolean {
    const wasThere = native.removeChannel(this.#opener.id, checkName(name))
    this.#opener.noticeRemovals()
    return wasThere
  }

  /** Opens or creates a broadcast to every process. Its creator fixes maxBytes and maxWaitMs. */
  topic<V extends string = string>(name: string, options: TopicOptions & { valueEncoding: 'utf8' }): Topic<V>
  topic<V>(
    name: string,
    options: TopicOptions & { valueEncoding: Utf8IfWrongFor<V> | JsonIfWrongFor<V> | V8IfWrongFor<V> },
  ): WrongEncoding<'this valueEncoding cannot carry this type'>
  topic<V = unknown>(name: string, options: TopicOptions & { valueEncoding: 'json' | 'v8' }): Topic<V>
  topic(name: string, options?: TopicOptions & { valueEncoding?: 'buffer' }): Topic
  topic<V = unknown>(name: string, options: TopicOptions): Topic<V>
  /** Last, since it is the one that `ReturnType` and `Parameters` see. */
  topic(name: string, options?: TopicOptions & { valueEncoding?: 'buffer' }): Topic
  topic(name: string, options?: TopicOptions): Topic<unknown> | Topic | WrongEncoding<string> {
    const checked = checkOptions(options, TOPIC_CHECKS)
    this.#opener.noticeRemovals()
    return this.#topics.open(name, checked)
  }

  /** Ends the topic's subscriptions, and frees its name and memory. Returns false if there is no such topic. */
  removeTopic(name: string): boolean {
    const wasThere = native.removeTopic(this.#opener.id, checkName(name))
    this.#opener.noticeRemovals()
    return wasThere
  }

  /** Counters and totals. */
  stats(): ArenaStats {
    return native.arenaStats(this.#opener.id)
  }

  /** The live chunks, by id. */
  chunks(): ChunkInfo[] {
    return native.arenaChunks(this.#opener.id)
  }

  /**
   * Empties this opener's views and reservations, and rejects its waiting calls with ERR_CLOSED. The last
   * process to close or exit removes the arena's files, unless it persists. Closing twice is harmless.
   */
  close(): void {
    this.#opener.close()
  }

  /** The same as close(). */
  [Symbol.dispose](): void {
    this.close()
  }
}

function readersOf(options: AppendOptions | undefined): number {
  return options === undefined ? 1 : (checkOptions(options, APPEND_CHECKS).readers ?? 1)
}
