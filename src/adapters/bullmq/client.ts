// What one Queue, Worker or other BullMQ object has of its folder. It stands where a connection to Redis would.

import { randomUUID } from 'node:crypto'
import { EventEmitter } from 'node:events'

import { BytekeelError } from '../../runtime/errors'
import { after, nextTurn } from '../../runtime/timers'
import { CLIENTS, realNow } from './layout'
import type { Entry } from './queue'
import { type Call, Store } from './store'
import type { Work } from './work'

interface Shared {
  opened: Promise<Store>
  clients: number
}

const NAME_WAIT_MS = 500
const byPath = new Map<string, Shared>()

export class Client extends EventEmitter {
  closing: Promise<void> | undefined
  /** Undefined until it is open. */
  store: Store | undefined
  readonly #path: string
  readonly #isDurable: boolean
  readonly #cacheBytes: number | undefined
  readonly #key = CLIENTS + randomUUID()
  #shared: Shared | undefined
  #opened: Promise<Store> | undefined
  /** The calls that came before it was open. */
  #early: Call[] = []
  readonly #longCalls = new Set<Promise<unknown>>()
  readonly #calls = new Set<Promise<unknown>>()
  #isNamed = false

  constructor(path: string, isDurable: boolean, cacheBytes: number | undefined) {
    super()
    this.#path = path
    this.#isDurable = isDurable
    this.#cacheBytes = cacheBytes
    this.open().catch(
      (error: unknown): unknown => this.listenerCount('error') > 0 && this.emit('error', error),
    )
  }

  /** After a failure, the next call tries again. */
  open(): Promise<Store> {
    return (this.#opened ??= this.#join())
  }

  run<T>(step: (work: Work) => T, deletes: boolean = false): Promise<T> {
    const call = this.#submit(step, deletes)
    const forget = (): unknown => this.#calls.delete(call)
    this.#calls.add(call)
    call.then(forget, forget)
    return call
  }

  /** A close does not wait for such a call. */
  #submit<T>(step: (work: Work) => T, deletes: boolean = false): Promise<T> {
    // BullMQ knows this message, and takes it for no fault while it closes.
    if (this.closing !== undefined && this.#longCalls.size === 0)
      return Promise.reject(new BytekeelError('ERR_CLOSED', 'Connection is closed.'))
    return new Promise((resolve: (result: T) => void, reject: (reason: unknown) => void): void => {
      const call = { step, deletes, isDurable: this.#isDurable, askedAt: realNow(), resolve, reject }
      if (this.store?.hasFailed) this.#release().catch(ignore)
      if (this.store !== undefined) return this.store.add(call)
      this.#early.push(call)
      this.open().catch(ignore)
    })
  }

  /** For a call of several steps, which a close must let finish. */
  inSteps<T>(call: Promise<T>): Promise<T> {
    if (this.closing === undefined) this.#longCalls.add(call)
    return call.finally((): unknown => this.#longCalls.delete(call))
  }

  /** For BullMQ's getWorkers(). */
  async setName(name: string): Promise<void> {
    this.#isNamed = true
    const announce = (work: Work): void => {
      // So that the names of the dead do not pile up.
      namesIn(work)
      work.transaction.put(this.#key, `${work.members.own} ${name}`.toWellFormed())
    }
    await this.#submit(announce).catch((error: unknown): unknown => this.closing ?? Promise.reject(error))
  }

  /** As Redis lists its clients. */
  list(): Promise<string> {
    return this.run((work: Work): string => namesIn(work).join('\n'), true)
  }

  /** Its earlier calls finish first, unless it is forced. */
  close(isForced: boolean): Promise<void> {
    if (this.closing !== undefined) return this.closing
    const earlier = isForced ? [] : [...this.#calls, ...this.#longCalls]
    const forgetName = (work: Work): unknown => this.#isNamed && work.transaction.delete(this.#key)
    // A process that is stopped in its turn must not keep this one from closing.
    const forgotten =
      this.#opened &&
      Promise.race([
        this.#submit(forgetName, true),
        new Promise((resolve: (value: void) => void): unknown => after(NAME_WAIT_MS, resolve)),
      ])
    return (this.closing = this.#leave([...earlier, this.#opened, forgotten]))
  }

  async #join(): Promise<Store> {
    const shared = (this.#shared = byPath.get(this.#path) ?? {
      opened: Store.open(this.#path, this.#cacheBytes),
      clients: 0,
    })
    byPath.set(this.#path, shared)
    shared.clients++
    try {
      // Never at once, so that a new Worker has asked for a job by the time that it is ready, as over a socket.
      ;[this.store] = await Promise.all([shared.opened, nextTurn()])
    } catch (error) {
      if (byPath.get(this.#path) === shared) byPath.delete(this.#path)
      this.#opened = this.#shared = undefined
      for (const call of this.#early.splice(0)) call.reject(error)
      throw error
    }
    for (const call of this.#early.splice(0)) this.store.add(call)
    this.emit('ready')
    return this.store
  }

  async #leave(waits: unknown[]): Promise<void> {
    await Promise.allSettled(waits)
    await this.#release()
    this.emit('close')
  }

  async #release(): Promise<void> {
    const [shared, store] = [this.#shared, this.store]
    this.store = this.#shared = this.#opened = undefined
    if (shared === undefined) return
    if ((--shared.clients === 0 || store?.hasFailed) && byPath.get(this.#path) === shared)
      byPath.delete(this.#path)
    if (shared.clients === 0) await store?.close()
  }
}

function namesIn({ transaction, members }: Work): string[] {
  return Array.from(transaction.entries({ prefix: CLIENTS })).flatMap(([key, value]: Entry): string[] => {
    const [member, name] = [value.slice(0, value.indexOf(' ')), value.slice(value.indexOf(' ') + 1)]
    if (members.isAlive(member)) return [`id=${key.slice(CLIENTS.length)} name=${name}`]
    return (transaction.delete(key), [])
  })
}

function ignore(): void {}
