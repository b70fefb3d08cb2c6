// Blobs of up to 512 KiB under 16-byte ids, in a folder.

import { type Bytes, toBytes, toTarget } from '../runtime/bytes'
import { outOfRange } from '../runtime/errors'
import { FileBacked } from '../files/file-backed'
import { StoreOpener } from '../files/opener'
import { Opening } from '../files/opening'
import { IO_CHECKS, type IoOptions, type IoStats, type Path } from '../files/options'
import { outcomeOf } from '../runtime/jobs'
import { native } from '../runtime/native'
import { hot } from './hot-calls'
import { type BlobId, ID_BYTES, passId } from './blob-id'

/** What BlobStore.stats() gives. */
export interface BlobStoreStats extends IoStats {
  /** The number of blobs. */
  blobs: number
  /** The number of free slots below the last used one. */
  freeSlots: number
  /** The length of the data file. The file has holes, so it may take less disk space than this. */
  fileBytes: number
}

const opening = new Opening<IoOptions, StoreOpener>({
  pathName: 'directory',
  checks: IO_CHECKS,
  openNatively: native.openBlobStore,
  makeOpener: (id: number, path: string): StoreOpener => new StoreOpener('blob store', id, path),
})

/** Checksummed, copy-on-write blobs. After a crash, the store is exactly as it was at the last flush. */
export class BlobStore extends FileBacked {
  /** The largest blob, in bytes. */
  static readonly maxBlobSize: 524288 = native.MAX_BLOB_SIZE as 524288

  readonly #opener: StoreOpener

  private constructor(opener: StoreOpener) {
    super(opener)
    this.#opener = opener
  }

  /** Creates the store and its folders where they are missing, unless read-only. */
  static async open(directory: Path, options?: IoOptions): Promise<BlobStore> {
    return new BlobStore(await opening.soon(directory, options))
  }

  /** The same as open(), blocking. */
  static openSync(directory: Path, options?: IoOptions): BlobStore {
    return new BlobStore(opening.now(directory, options))
  }

  /** The number of blobs. */
  get size(): number {
    return native.blobCount(this.#opener.id)
  }

  /**
   * Writes a blob. Writes and deletes are visible at once, and become durable together at the next flush. Rejects
   * with ERR_OUT_OF_MEMORY if 256 MiB are already waiting for the disk.
   */
  async write(id: BlobId, data: Bytes): Promise<void> {
    const bytes = toBytes(data)
    await outcomeOf(native.writeBlob(this.#select(id), bytes))
  }

  /** The same as write(), blocking. */
  writeSync(id: BlobId, data: Bytes): void {
    const bytes = toBytes(data)
    native.writeBlobSync(this.#select(id), bytes)
  }

  /** Reads the blob as of this call: exactly the bytes written. ERR_CORRUPT if they fail their checksum. */
  async read(id: BlobId): Promise<Buffer | undefined> {
    return outcomeOf<Buffer | undefined>(native.readBlob(this.#select(id)))
  }

  /** The same as read(), blocking. */
  readSync(id: BlobId): Buffer | undefined {
    return native.readBlobSync(this.#select(id))
  }

  /**
   * Reads the blob as of this call into the target, and gives its size. It makes no garbage, so it is faster than
   * read() for large blobs. The target is filled as the read ends. ERR_OUT_OF_RANGE if it is too small, or was
   * transferred meanwhile.
   */
  async readInto(id: BlobId, target: ArrayBufferView): Promise<number | undefined> {
    const bytes = toTarget(target)
    const job = native.fetchBlob(this.#select(id))
    await outcomeOf(job)
    return checkFit(hot.takeBlobInto(job, bytes), bytes)
  }

  /** The same as readInto(), blocking. */
  readIntoSync(id: BlobId, target: ArrayBufferView): number | undefined {
    const bytes = toTarget(target)
    return checkFit(hot.readBlobInto(this.#select(id), bytes), bytes)
  }

  /** Deletes the blob. Returns false if there is no such blob. */
  delete(id: BlobId): boolean {
    return native.deleteBlob(this.#select(id))
  }

  /** Whether the blob exists. This does not read it. */
  has(id: BlobId): boolean {
    return native.hasBlob(this.#select(id))
  }

  /** The ids of all blobs, in rising order. Each is 32 lower-case hex digits. */
  ids(): string[] {
    const bytes = native.blobIds(this.#opener.id)
    const idAt = (_: unknown, index: number): string =>
      bytes.toString('hex', index * ID_BYTES, (index + 1) * ID_BYTES)
    return Array.from({ length: bytes.length / ID_BYTES }, idAt)
  }

  /** Commits all the writes and deletes that were called so far, at once. Concurrent callers share a commit. */
  async flush(): Promise<void> {
    await outcomeOf(native.flushBlobs(this.#opener.id))
  }

  /** The same as flush(), blocking. */
  flushSync(): void {
    native.flushBlobsSync(this.#opener.id)
  }

  /** For a read-only opener: catches up with the writer's last flush. */
  refresh(): void {
    native.refreshBlobs(this.#opener.id)
  }

  /** The store's space on disk, and the kind of I/O in use. */
  stats(): BlobStoreStats {
    return native.blobStoreStats(this.#opener.id)
  }

  /**
   * Passes the blob's id, and returns the store's id. None of the caller's code may run between this and the native
   * call, because it could overwrite the passed id.
   */
  #select(id: BlobId): number {
    const store = this.#opener.id
    passId(id)
    return store
  }
}

function checkFit(size: number, target: Uint8Array): number | undefined {
  if (size > target.length)
    throw outOfRange(`target must hold the blob's ${size} bytes; it has ${target.length}`)
  return size < 0 ? undefined : size
}
