// Level's chained batch. Unlike the default one, it copies keys and values, as classic-level's does. So a caller may
// reuse its buffers.

import { Buffer } from 'node:buffer'

import { AbstractChainedBatch } from 'abstract-level'

import type { BatchOperation } from '../../tree/batch'
import type { Key } from '../../tree/keys'
import type { WriteOptions } from './options'

type Write = (operations: BatchOperation<Key>[], options: WriteOptions) => Promise<void>

export class ChainedBatch<Database> extends AbstractChainedBatch<Database, Key, Key> {
  readonly #write: Write
  #operations: BatchOperation<Key>[] = []

  constructor(database: Database, write: Write) {
    super(database)
    this.#write = write
  }

  _put(key: Key, value: Key): void {
    this.#operations.push({ type: 'put', key: copyOf(key), value: copyOf(value) })
  }

  _del(key: Key): void {
    this.#operations.push({ type: 'del', key: copyOf(key) })
  }

  _clear(): void {
    this.#operations = []
  }

  async _write(options: WriteOptions): Promise<void> {
    return this.#write(this.#operations, options)
  }
}

function copyOf<T>(data: T): T | Buffer {
  return data instanceof Uint8Array ? Buffer.from(data) : data
}
