// An archive: the files' contents in a log, and a tree from each path to the addresses of its parts.

import { join } from 'node:path'

import { AppendLog, type BatchOperation, PathTree } from 'bytekeel'

import type { File } from './folder'

export interface Entry {
  stamp: string
  addresses: number[]
}

export class Archive {
  readonly contents: AppendLog
  readonly index: PathTree<Entry>
  readonly #unindexed: BatchOperation<Entry>[] = []

  constructor(path: string, readOnly: boolean = false) {
    this.contents = AppendLog.openSync(join(path, 'contents'), { readOnly })
    this.index = PathTree.openSync<Entry>(join(path, 'index'), { readOnly, valueEncoding: 'json' })
  }

  readonly lacks = ({ key, stamp }: File): boolean => this.index.get(key)?.stamp !== stamp

  /** For a file whose parts are all in the log. */
  add({ key, stamp }: File, addresses: number[]): void {
    this.#unindexed.push({ type: 'put', key, value: { stamp, addresses } })
  }

  /**
   * The contents are durable before the index names them. So after a crash, a file is in the index and whole,
   * or it is archived again.
   */
  async commit(): Promise<void> {
    const operations = this.#unindexed.splice(0)
    await this.contents.flush()
    this.index.batch(operations)
  }

  async close(): Promise<void> {
    await Promise.all([this.contents.close(), this.index.close()])
  }
}
