// Level's iterators. Each reads a snapshot: the one that it is given, or else one of its own.

import { Buffer } from 'node:buffer'

import { AbstractIterator, AbstractKeyIterator } from 'abstract-level'

import { Cursor } from '../../tree/cursor'
import type { Key } from '../../tree/keys'
import type { TreeOpener } from '../../tree/opener'
import type { RangeOptions } from '../../tree/options'
import { SnapshotSource } from '../../tree/source'
import { attempt } from './errors'
import { boundsOf, inFormat, type IteratorLimits, type Range, type ReadOptions, toSought } from './options'
import { Snapshot } from './snapshot'
import { fairly } from './turns'

export type IteratorOptions = Range & ReadOptions & IteratorLimits & { keys?: boolean; values?: boolean }
type Data = Buffer | string
type Entry = [key: Data | undefined, value: Data | undefined]

const DEFAULT_HIGH_WATER_MARK_BYTES = 2 ** 20
/** A long nextv() offers to yield after this many entries. */
const ENTRIES_PER_OFFER = 1024

/** An iterator's position in its range. seek() moves it. */
class Position<Found extends Buffer | [Buffer, Buffer], Item> {
  readonly #range: RangeOptions
  readonly #hasValues: boolean
  readonly #convert: (found: Found) => Item
  readonly #highWaterMarkBytes: number
  readonly #source: SnapshotSource
  readonly #ownsSource: boolean
  #cursor: Cursor<Found> | undefined
  #bytesRead = 0

  constructor(
    opener: TreeOpener,
    options: IteratorOptions,
    hasValues: boolean,
    convert: (found: Found) => Item,
  ) {
    const { highWaterMarkBytes: mark } = options
    const given = Snapshot.sourceOf(options.snapshot, opener)
    this.#range = boundsOf(options)
    this.#hasValues = hasValues
    this.#convert = convert
    this.#highWaterMarkBytes = typeof mark === 'number' && mark >= 0 ? mark : DEFAULT_HIGH_WATER_MARK_BYTES
    this.#source = given ?? attempt((): SnapshotSource => new SnapshotSource(opener, false))
    this.#ownsSource = given === undefined
    this.#start(this.#range)
  }

  next(): Item | undefined | Promise<Item | undefined> {
    return (
      this.#prepare()?.then((): Item | undefined | Promise<Item | undefined> => fairly(this.#step())) ??
      fairly(this.#step())
    )
  }

  /** Ends with the entry that takes it past the high-water mark. */
  async take(most: number): Promise<Item[]> {
    const [items, until]: [Item[], number] = [[], this.#bytesRead + this.#highWaterMarkBytes]
    while (items.length < most && this.#bytesRead <= until) {
      const waiting = this.#prepare()
      if (waiting !== undefined) await fairly(waiting)
      const item = this.#step()
      if (item === undefined) break
      if (items.push(item) % ENTRIES_PER_OFFER === 0) await fairly(undefined)
    }
    return fairly(items)
  }

  /** A target outside the range ends the iteration. */
  seek(given: Key): void {
    const [{ gt, gte, lt, lte, reverse }, target] = [this.#range, toSought(given)]
    const compareTo = (bound: Key | undefined): number =>
      bound === undefined ? NaN : Buffer.compare(Buffer.from(target), Buffer.from(bound))
    const isOutside = compareTo(gt) <= 0 || compareTo(gte) < 0 || compareTo(lt) >= 0 || compareTo(lte) > 0
    this.#start(isOutside ? undefined : { ...this.#range, [reverse ? 'lte' : 'gte']: target })
  }

  close(): void {
    if (this.#ownsSource) this.#source.release()
  }

  /** If a given snapshot is closed, abstract-level refuses every read. Its own error is the one to report. */
  #start(range: RangeOptions | undefined): void {
    this.#cursor =
      range && !this.#source.isReleased ? new Cursor(this.#source, range, this.#hasValues) : undefined
  }

  #prepare(): Promise<void> | undefined {
    const cursor = this.#cursor
    return cursor && attempt((): Promise<void> | undefined => Cursor.prepare(cursor))
  }

  #step(): Item | undefined {
    const step = this.#cursor?.next()
    if (step === undefined || step.done) return undefined
    const found: Found = step.value
    this.#bytesRead += Array.isArray(found) ? found[0].length + found[1].length : found.length
    return this.#convert(found)
  }
}

export class EntryIterator<Database> extends AbstractIterator<Database, Key, Data> {
  readonly #position: Position<[Buffer, Buffer], Entry> | Position<Buffer, Entry>

  constructor(database: Database, opener: TreeOpener, options: IteratorOptions) {
    const { keys, values, keyEncoding, valueEncoding } = options
    const keyOf = (key: Buffer): Data | undefined => (keys === false ? undefined : inFormat(key, keyEncoding))
    // This comes before super(), which registers the iterator with the database. A bad range must throw before that.
    const position =
      values === false
        ? new Position(opener, options, false, (key: Buffer): Entry => [keyOf(key), undefined])
        : new Position(opener, options, true, ([key, value]: [Buffer, Buffer]): Entry => [
            keyOf(key),
            inFormat(value, valueEncoding),
          ])
    super(database, options)
    this.#position = position
  }

  async _next(): Promise<Entry | undefined> {
    return this.#position.next()
  }

  _nextv(size: number): Promise<Entry[]> {
    return this.#position.take(size)
  }

  _seek(target: Key): void {
    this.#position.seek(target)
  }

  async _close(): Promise<void> {
    this.#position.close()
  }
}

export class KeyIterator<Database> extends AbstractKeyIterator<Database, Key> {
  readonly #position: Position<Buffer, Data>

  constructor(database: Database, opener: TreeOpener, options: IteratorOptions) {
    const position = new Position(opener, options, false, (key: Buffer): Data =>
      inFormat(key, options.keyEncoding),
    )
    super(database, options)
    this.#position = position
  }

  async _next(): Promise<Data | undefined> {
    return this.#position.next()
  }

  _nextv(size: number): Promise<Data[]> {
    return this.#position.take(size)
  }

  _seek(target: Key): void {
    this.#position.seek(target)
  }

  async _close(): Promise<void> {
    this.#position.close()
  }
}
