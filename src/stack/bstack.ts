// A durable byte stack in one file.

import { checkBoolean, type Checks, integerIn } from '../runtime/arguments'
import { type Bytes, toBytes } from '../runtime/bytes'
import { FileBacked } from '../files/file-backed'
import { StoreOpener } from '../files/opener'
import { Opening } from '../files/opening'
import { checkDuration, type Path } from '../files/options'
import { TickGroup } from '../files/tick-group'
import { native } from '../runtime/native'
import { allocateResult } from '../runtime/slab'
import { fromAddon } from '../runtime/transfers'
import { hot } from './hot-calls'

/** How a stack is opened. */
export interface StackOptions {
  /** Takes no lock and changes nothing, so it works beside a writer in any process. */
  readOnly?: boolean
  /**
   * Default true: the data is synced before the header, so that a power cut leaves a push whole or
   * absent. When false, one sync covers both, and an unfinished push may survive in part.
   */
  atomicPush?: boolean
  /** How long open waits for another process to let go of the stack, before ERR_LOCKED. Default 0. */
  openTimeoutMs?: number
}

const STACK_CHECKS: Checks<StackOptions> = {
  readOnly: checkBoolean,
  atomicPush: checkBoolean,
  openTimeoutMs: checkDuration,
}
const checkCount = integerIn(0)
/** A caller can ask for a range of any size. Above this size, check the range before allocating. */
const TRUSTED_SIZE = 2 ** 16

class StackOpener extends StoreOpener {
  readonly group: TickGroup<undefined> = new TickGroup((): number => native.flushStack(this.id))

  protected override beforeEnd(): void {
    this.group.start()
  }
}

const opening = new Opening<StackOptions, StackOpener>({
  pathName: 'file',
  checks: STACK_CHECKS,
  openNatively: native.openStack,
  makeOpener: (id: number, path: string): StackOpener => new StackOpener('stack', id, path),
})

/** A stack of bytes. Each push or pop is durable before it returns. The file has no checksum. */
export class BStack extends FileBacked {
  readonly #opener: StackOpener

  private constructor(opener: StackOpener) {
    super(opener)
    this.#opener = opener
  }

  /** Creates the file and its folders where they are missing, unless read-only. */
  static async open(file: Path, options?: StackOptions): Promise<BStack> {
    return new BStack(await opening.soon(file, options))
  }

  /** The same as open(), blocking. */
  static openSync(file: Path, options?: StackOptions): BStack {
    return new BStack(opening.now(file, options))
  }

  /** The length in bytes. Pushes and pops count once they are durable. */
  get length(): number {
    return native.stackLength(this.#opener.id)
  }

  /** Resolves with the data's offset once it is durable. Pushes and pops take effect in call order. */
  push(data: Bytes): Promise<number> {
    try {
      const push = hot.enqueuePush(this.#opener.id, toBytes(data))
      return this.#opener.group.join().then((): number => hot.pushedOffset(push))
    } catch (error) {
      return Promise.reject(error)
    }
  }

  /** The same as push(), blocking. */
  pushSync(data: Bytes): number {
    return hot.push(this.#opener.id, toBytes(data))
  }

  /** Removes and returns the last bytes. If there are too few, rejects with ERR_OUT_OF_RANGE and changes nothing. */
  async pop(byteCount: number): Promise<Buffer> {
    const pop = native.enqueuePop(this.#opener.id, checkCount(byteCount, 'byteCount'))
    await this.#opener.group.join()
    return fromAddon(native.poppedBytes(pop))
  }

  /** The same as pop(), blocking. */
  popSync(byteCount: number): Buffer {
    return fromAddon(native.popSync(this.#opener.id, checkCount(byteCount, 'byteCount')))
  }

  /** A copy of the bytes from the offset to the end. */
  peek(offset: number): Buffer {
    return fromAddon(native.peek(this.#opener.id, checkCount(offset, 'offset')))
  }

  /** A copy of the bytes from `start` up to, but not including, `end`. */
  get(start: number, end: number): Buffer {
    const { id, subject } = this.#opener
    const size = checkCount(end, 'end') - checkCount(start, 'start')
    if (size < 0 || size > TRUSTED_SIZE) native.checkStackRange(id, start, end)
    const bytes = allocateResult(size, subject)
    hot.readStack(id, start, bytes)
    return bytes
  }

  /** For a read-only opener: catches up with the writer. `length` and peek() also catch up. */
  refresh(): void {
    native.stackLength(this.#opener.id)
  }
}
