// What one Queue, Worker or other BullMQ object has of its folder. It stands where a connection to Redis would.

import { randomUUID } from 'node:crypto'
import { EventEmitter } from 'node:events'

import { BytekeelError } from '../../runtime/errors'
import { nextTurn } from '../../runtime/timers'
import { CLIENTS } from './layout'
import type { Entry } from './queue'
import { type Call, Store } from './store'
import type { Work } from './work'

interface Shared {
  opened: Promise<Store>
  clients: number
}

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
    // BullMQ knows this message, and takes it for no fault while it closes.
    if (this.closing !== undefined)
      return Promise.reject(new BytekeelError('ERR_CLOSED', 'Connection is closed.'))
    return new Promise((resolve: (result: T) => void, reject: (reason: unknown) => void): void => {
      const call = { step, deletes, isDurable: this.#isDurable, resolve, reject }
      if (this.store !== undefined) return this.store.add(call)
      this.#early.push(call)
      this.open().catch(ignore)
    })
  }

  /** For BullMQ's getWorkers(). */
  async setName(name: string): Promise<void> {
    this.#isNamed = true
    await this.run((work: Work): void => {
      // So that the names of the dead do not pile up.
      namesIn(work)
      work.transaction.put(this.#key, `${work.members.own} ${name}`.toWellFormed())
    })
  }

  /** As Redis lists its clients. */
  list(): Promise<string> {
    return this.run((work: Work): string => namesIn(work).join('\n'), true)
  }

  /** Its earlier calls finish first. */
  close(): Promise<void> {
    if (this.closing !== undefined) return this.closing
    const forgetName = (work: Work): unknown => this.#isNamed && work.transaction.delete(this.#key)
    const finished = this.#opened && this.run(forgetName, true).catch(ignore)
    return (this.closing = this.#leave(finished))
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

  async #leave(finished: Promise<unknown> | undefined): Promise<void> {
    await finished
    if (this.#shared !== undefined && --this.#shared.clients === 0) {
      byPath.delete(this.#path)
      await this.store?.close()
    }
    this.emit('close')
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
