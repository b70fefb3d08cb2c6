// Wakes a log's followers after a commit: natively for a writer, and through the file system for a reader.

import { type FSWatcher, watch } from 'node:fs'
import { join } from 'node:path'

import { whenEnded } from '../runtime/jobs'
import { native } from '../runtime/native'

export class CommitWatch {
  readonly #id: number
  readonly #metaFile: string | undefined
  readonly #sleepers = new Set<() => void>()
  /** The least address that a native job is watching. */
  #watched = Infinity
  #watcher: FSWatcher | undefined

  constructor(id: number, path: string, isReadOnly: boolean) {
    this.#id = id
    this.#metaFile = isReadOnly ? join(path, native.LOG_META_FILE) : undefined
  }

  /** Adds a follower to wake. */
  add(wake: () => void): void {
    this.#sleepers.add(wake)
  }

  /** Call it once a follower has read all before this address. Throws if the writer has failed, since no commit will come. */
  expect(address: number): void {
    if (this.#metaFile === undefined) this.#startJob(address)
    else this.#watcher ??= this.#watchFile(this.#metaFile)
  }

  delete(wake: () => void): void {
    this.#sleepers.delete(wake)
  }

  close(): void {
    this.#stopWatching()
    this.#wakeAll()
  }

  #startJob(address: number): void {
    if (address >= this.#watched) return
    whenEnded(native.watchLog(this.#id, address), (): void => {
      this.#watched = Infinity
      this.#wakeAll()
    })
    this.#watched = address
  }

  #watchFile(file: string): FSWatcher | undefined {
    const onChange = (): void => (this.#sleepers.size > 0 ? this.#wakeAll() : this.#stopWatching())
    try {
      return watch(file, { persistent: false }, onChange).on('error', (): void => this.#stopWatching())
    } catch {
      // The system may have run out of file watches. Followers also poll, so they still see commits.
      return undefined
    }
  }

  #stopWatching(): void {
    this.#watcher?.close()
    this.#watcher = undefined
  }

  #wakeAll(): void {
    for (const wake of this.#sleepers) wake()
  }
}
