// Level's iterators, built on the tree's iterators.

import { Buffer } from 'node:buffer'

import { AbstractIterator, AbstractKeyIterator } from 'abstract-level'

import type { Key } from '../../tree/keys'
import type { RangeOptions } from '../../tree/options'
import type { PathTree } from '../../tree/path-tree'
import { copyOf } from './chained-batch'
import { attempt } from './errors'
import { boundsOf, inFormat, type Range, type ReadOptions } from './options'
import { fairly } from './turns'

export type Tree = PathTree<Buffer, Buffer>
export type IteratorOptions = Range & ReadOptions & { keys?: boolean; values?: boolean }
type Data = Buffer | string
type Entry = [key: Data | undefined, value: Data | undefined]

/** One nextv() stops once it has read this many bytes, however many entries it was asked for. */
const BYTES_PER_TAKE = 2 ** 20

/** An iterator's position in its range. seek() moves it. */
class Position<Found extends Buffer | [Buffer, Buffer], Item> {
  readonly #range: RangeOptions
  readonly #scan: (range: RangeOptions) => Iterator<Found>
  readonly #convert: (found: Found) => Item
  #cursor: Iterator<Found> | undefined
  #bytesRead = 0

  constructor(range: Range, scan: (range: RangeOptions) => Iterator<Found>, convert: (found: Found) => Item) {
    const { reverse, ...bounds } = boundsOf(range)
    // Copy the bounds, since the caller may reuse its buffers before a seek.
    const copies = Object.entries(bounds).map(
      ([name, key]: [string, Key | undefined]): [string, Key | undefined] => [name, copyOf(key)],
    )
    this.#range = { ...Object.fromEntries(copies), reverse }
    this.#scan = scan
    this.#convert = convert
    this.#cursor = scan(this.#range)
  }

  next(): Item | undefined {
    const step = attempt((): IteratorResult<Found> | undefined => this.#cursor?.next())
    if (step === undefined || step.done) return undefined
    const found: Found = step.value
    this.#bytesRead += Array.isArray(found) ? found[0].length + found[1].length : found.length
    return this.#convert(found)
  }

  take(most: number): Item[] | Promise<Item[]> {
    const [items, until]: [Item[], number] = [[], this.#bytesRead + BYTES_PER_TAKE]
    for (let item; items.length < most && this.#bytesRead < until && (item = this.next()) !== undefined;)
      items.push(item)
    return fairly(items, items.length)
  }

  /** A target outside the range ends the iteration. */
  seek(target: Key): void {
    const { gt, gte, lt, lte, reverse } = this.#range
    const compareTo = (bound: Key | undefined): number =>
      bound === undefined ? NaN : Buffer.compare(Buffer.from(target), Buffer.from(bound))
    const isOutside = compareTo(gt) <= 0 || compareTo(gte) < 0 || compareTo(lt) >= 0 || compareTo(lte) > 0
    this.#cursor = isOutside ? undefined : this.#scan({ ...this.#range, [reverse ? 'lte' : 'gte']: target })
  }
}

export class EntryIterator<Database> extends AbstractIterator<Database, Key, Data> {
  readonly #position: Position<[Buffer, Buffer], Entry> | Position<Buffer, Entry>

  constructor(database: Database, tree: Tree, options: IteratorOptions) {
    const { keys, values, keyEncoding, valueEncoding } = options
    const keyOf = (key: Buffer): Data | undefined => (keys === false ? undefined : inFormat(key, keyEncoding))
    // This comes before super(), which registers the iterator with the database. A bad range must throw before that.
    const position =
      values === false
        ? new Position(options, tree.keys.bind(tree), (key: Buffer): Entry => [keyOf(key), undefined])
        : new Position(options, tree.entries.bind(tree), ([key, value]: [Buffer, Buffer]): Entry => [
            keyOf(key),
            inFormat(value, valueEncoding),
          ])
    super(database, options)
    this.#position = position
  }

  async _next(): Promise<Entry | undefined> {
    return fairly(this.#position.next())
  }

  async _nextv(size: number): Promise<Entry[]> {
    return this.#position.take(size)
  }

  _seek(target: Key): void {
    this.#position.seek(target)
  }
}

export class KeyIterator<Database> extends AbstractKeyIterator<Database, Key> {
  readonly #position: Position<Buffer, Data>

  constructor(database: Database, tree: Tree, options: IteratorOptions) {
    const position = new Position(options, tree.keys.bind(tree), (key: Buffer): Data =>
      inFormat(key, options.keyEncoding),
    )
    super(database, options)
    this.#position = position
  }

  async _next(): Promise<Data | undefined> {
    return fairly(this.#position.next())
  }

  async _nextv(size: number): Promise<Data[]> {
    return this.#position.take(size)
  }

  _seek(target: Key): void {
    this.#position.seek(target)
  }
}
