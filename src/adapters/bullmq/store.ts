// One folder's tree, which all the backends of a thread share. The calls of one tick run in one transaction.

import { EventEmitter } from 'node:events'
import { performance } from 'node:perf_hooks'

import { BytekeelError } from '../../runtime/errors'
import { native } from '../../runtime/native'
import { after, afterPromises, nextTurn } from '../../runtime/timers'
import { PathTree } from '../../tree/path-tree'
import type { TreeSnapshot } from '../../tree/snapshot'
import { transact, type Transaction } from '../../tree/transaction'
import { VERSION, VERSION_KEY } from './layout'
import { type Members, type Remembered, Work } from './work'

export interface Call {
  step(work: Work): unknown
  deletes: boolean
  isDurable: boolean
  askedAt: number
  /** When it first found the tree busy. */
  busySince?: number
  /** Set once that is known. */
  writes?: boolean
  resolve(result: unknown): void
  reject(reason: unknown): void
}

interface Result {
  call: Call
  value: unknown
  hasThrown: boolean
}

/** The longest that the tree blocks the thread for another process. The call is then tried again. */
const BUSY_MS = 20
/** After a longer wait, the other process is likely stopped, so there is a pause between two tries. */
const BRIEF_WAIT_MS = 200
const PAUSE_MS = 80
const RENEWAL_GRACE_MS = 1000
const PATIENCE_MS = 60_000
/** Calls run for so long in one transaction, and before the event loop gets a turn. */
const SLICE_MS = 4

export class Store implements Members {
  readonly tree: PathTree<string>
  readonly own: string
  /** Emits each section that this thread has written, sooner than a watch could tell of it. */
  readonly news: EventEmitter = new EventEmitter().setMaxListeners(0)
  /** A tree that has failed must be opened again. */
  hasFailed: boolean = false
  #heldUpAt = -Infinity
  readonly #remembered: Remembered = new Map()
  #calls: Call[] = []
  #next = 0
  #isDraining = false
  /** Until this call, each runs alone, to find the one that has failed their transaction. */
  #aloneUntil = 0
  #turn: Promise<void> | undefined
  #sliceEndsAt = 0

  private constructor(tree: PathTree<string>) {
    this.tree = tree
    this.own = native.treeMember(PathTree.openerOf(tree).id)
  }

  static async open(path: string, cacheBytes: number | undefined): Promise<Store> {
    const options = { shared: true, valueEncoding: 'utf8', busyTimeoutMs: BUSY_MS, cacheBytes } as const
    const tree = await patiently((): Promise<PathTree<string>> => PathTree.open(path, options))
    try {
      await patiently(async (): Promise<void> => checkLayout(tree))
      return new Store(tree)
    } catch (error) {
      await tree.close()
      throw error
    }
  }

  /** A failure that its calls have reported is not reported again. */
  async close(): Promise<void> {
    await (this.hasFailed ? this.tree.close().catch((): void => {}) : this.tree.close())
  }

  /** If so, the other processes may have yet to renew their locks. */
  get wasHeldUp(): boolean {
    return performance.now() - this.#heldUpAt < RENEWAL_GRACE_MS
  }

  isAlive(member: string): boolean {
    return member === this.own || native.isTreeMemberAlive(PathTree.openerOf(this.tree).id, member)
  }

  add(call: Call): void {
    this.#calls.push(call)
    if (this.#isDraining) return
    this.#isDraining = true
    afterPromises(this.#drain)
  }

  readonly #drain = (): void => {
    if (this.#turn === undefined) {
      this.#turn = nextTurn().then((): void => (this.#turn = undefined))
      this.#sliceEndsAt = performance.now() + SLICE_MS
    }
    while (this.#next < this.#calls.length) {
      if (performance.now() >= this.#sliceEndsAt) return void this.#turn.then(this.#drain)
      if (this.#runSome() <= BRIEF_WAIT_MS) continue
      this.#heldUpAt = performance.now()
      this.#answerReads()
      return void after(PAUSE_MS, this.#drain, true)
    }
    this.#calls = []
    this.#next = this.#aloneUntil = 0
    this.#isDraining = false
  }

  /** Returns for how long the next call has waited for the tree. */
  #runSome(): number {
    const [first, results] = [this.#calls[this.#next], [] as Result[]]
    const isAlone = this.#next < this.#aloneUntil
    const most = isAlone ? 1 : this.#calls.length - this.#next
    const runAll = (transaction: Transaction<string>): Work => {
      const [work, endsAt] = [new Work(transaction, this, this.#remembered), performance.now() + SLICE_MS]
      do {
        work.callsLeft = most - results.length
        results.push(attempt(this.#calls[this.#next + results.length], work))
      } while (results.length < most && performance.now() < endsAt)
      work.finish()
      return work
    }
    try {
      const { changes, news } = transact(PathTree.openerOf(this.tree), runAll, isAlone && first.deletes)
      this.#settle(results, changes > 0)
      for (const section of news) this.news.emit(section)
    } catch (error) {
      this.hasFailed ||= isFailure(error)
      const waitedMs = isBusy(error) ? this.#noteBusy() : Infinity
      if (waitedMs < PATIENCE_MS) return waitedMs
      if (isAlone) this.#settle([{ call: first, value: error, hasThrown: true }], false)
      else this.#aloneUntil = this.#next + results.length + 1
    }
    return 0
  }

  /** Lets the waiting calls that change nothing go ahead. */
  #answerReads(): void {
    const stillWaits = (call: Call): boolean => {
      if (call.writes) return true
      using snapshot = this.tree.snapshot()
      const work = new Work(withoutWrites(snapshot), this, new Map())
      try {
        const { value, hasThrown } = attempt(call, work)
        if (work.changes === 0) return (call[hasThrown ? 'reject' : 'resolve'](value), false)
      } catch {
        // It has tried to write.
      }
      return (call.writes = true)
    }
    this.#calls = this.#calls.slice(this.#next).filter(stillWaits)
    this.#next = this.#aloneUntil = 0
  }

  #noteBusy(): number {
    const now = performance.now()
    for (let at = this.#calls.length - 1; at >= this.#next && this.#calls[at].busySince === undefined; at--)
      this.#calls[at].busySince = now
    return now - (this.#calls[this.#next].busySince as number)
  }

  #settle(results: Result[], hasChanged: boolean): void {
    this.#next += results.length
    if (this.#next > 1024 && 2 * this.#next > this.#calls.length) {
      this.#calls = this.#calls.slice(this.#next)
      this.#aloneUntil -= this.#next
      this.#next = 0
    }
    let flushed: Promise<void> | undefined
    for (const { call, value, hasThrown } of results) {
      this.hasFailed ||= hasThrown && isFailure(value)
      if (hasThrown) call.reject(value)
      else if (!call.isDurable || !hasChanged) call.resolve(value)
      else
        (flushed ??= patiently((): Promise<void> => this.tree.flush())).then(
          (): void => call.resolve(value),
          (error: unknown): void => ((this.hasFailed ||= isFailure(error)), call.reject(error)),
        )
    }
  }
}

/** A call that throws having changed something fails the whole transaction. */
function attempt(call: Call, work: Work): Result {
  const { changes } = work
  work.effort = 0
  work.askedAt = call.askedAt
  try {
    return { call, value: call.step(work), hasThrown: false }
  } catch (error) {
    if (work.changes !== changes || isBusy(error)) throw error
    return { call, value: error, hasThrown: true }
  }
}

function withoutWrites(snapshot: TreeSnapshot<string>): Transaction<string> {
  const refuse = (): never => {
    throw new BytekeelError('ERR_TIMEOUT', 'the tree is busy')
  }
  const [get, has, entries, keys] = [
    snapshot.get.bind(snapshot),
    snapshot.has.bind(snapshot),
    snapshot.entries.bind(snapshot),
    snapshot.keys.bind(snapshot),
  ]
  return { get, has, entries, keys, put: refuse, delete: refuse }
}

function isFailure(error: unknown): boolean {
  return error instanceof BytekeelError && error.code === 'ERR_IO' && error.systemCode !== 'ENOSPC'
}

function isBusy(error: unknown): boolean {
  return error instanceof BytekeelError && error.code === 'ERR_TIMEOUT'
}

async function patiently<T>(call: () => Promise<T>): Promise<T> {
  for (const endsAt = performance.now() + PATIENCE_MS; ; await nextTurn()) {
    try {
      return await call()
    } catch (error) {
      if (!isBusy(error) || performance.now() > endsAt) throw error
    }
  }
}

function checkLayout(tree: PathTree<string>): void {
  const claim = (transaction: Transaction<string>): string | undefined => {
    if (transaction.keys({ limit: 1 }).next().done) transaction.put(VERSION_KEY, VERSION)
    return transaction.get(VERSION_KEY)
  }
  const version = tree.get(VERSION_KEY) ?? tree.transaction(claim)
  if (version === VERSION) return
  const fact =
    version === undefined
      ? "holds a tree that is not BullMQ's; give the queues a folder of their own"
      : `has queues of the newer layout ${version}; upgrade bytekeel`
  throw new BytekeelError('ERR_UNSUPPORTED_FORMAT', `${tree.path} ${fact}`, { path: tree.path })
}
