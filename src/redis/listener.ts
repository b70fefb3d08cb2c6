// One RedisArena's subscriptions. They share a connection, and subscribe again when that is lost.

import type { Backlog } from './backlog'
import type { Client, Connection } from './connection'
import { LOCATE } from './scripts'
import type { Session } from './session'

interface Audience {
  /** The topic's counter. */
  key: string
  hear(published: Buffer): void
}

export class Listener {
  readonly #session: Session
  readonly #connection: Connection
  readonly #audiences = new Map<Backlog, Audience>()
  readonly #unsubscribed = new Set<Backlog>()
  #subscribing: Promise<void> | undefined
  #isPersisting = false

  constructor(session: Session) {
    this.#session = session
    this.#connection = session.connect((): void => {
      for (const backlog of this.#audiences.keys()) this.#unsubscribed.add(backlog)
      this.#subscribeInTheEnd()
    })
  }

  /** Redis shares its published messages among its databases, so the name says which. */
  channelOf(key: string): string {
    return `${key}@${this.#session.database}`
  }

  add(key: string, backlog: Backlog): void {
    this.#audiences.set(backlog, { key, hear: (published: Buffer): void => backlog.add(published) })
    this.#unsubscribed.add(backlog)
    this.#subscribeInTheEnd()
  }

  remove(backlog: Backlog): void {
    const { key, hear } = this.#audiences.get(backlog) as Audience
    this.#audiences.delete(backlog)
    this.#unsubscribed.delete(backlog)
    const leave = (): Promise<void> =>
      this.#connection.use((client: Client): Promise<void> =>
        client.unsubscribe(this.channelOf(key), hear, true),
      )
    // A failure means that the connection has gone, and its subscriptions with it.
    Promise.resolve(this.#subscribing)
      .then(leave, leave)
      .catch((): void => {})
  }

  /** One try. */
  subscribeAll(): Promise<void> | undefined {
    if (this.#unsubscribed.size > 0)
      this.#subscribing ??= this.#subscribeEach().finally((): void => (this.#subscribing = undefined))
    return this.#subscribing
  }

  #subscribeInTheEnd(): void {
    if (this.#isPersisting) return
    this.#isPersisting = true
    void this.#persist()
  }

  async #persist(): Promise<void> {
    try {
      while (this.#unsubscribed.size > 0)
        await this.#session.persist(async (): Promise<void> => this.subscribeAll())
    } catch (reason) {
      for (const backlog of this.#unsubscribed) backlog.fail(reason)
      this.#unsubscribed.clear()
    }
    this.#isPersisting = false
  }

  async #subscribeEach(): Promise<void> {
    while (this.#unsubscribed.size > 0)
      await Promise.all(
        [...this.#unsubscribed].map((backlog: Backlog): Promise<void> => this.#subscribe(backlog)),
      )
  }

  async #subscribe(backlog: Backlog): Promise<void> {
    const { key, hear } = this.#audiences.get(backlog) as Audience
    const subscribe = async (client: Client): Promise<void> => {
      await client.subscribe(this.channelOf(key), hear, true)
      this.#unsubscribed.delete(backlog)
    }
    // Asked first, so that all that is published before the subscription takes hold counts as missed.
    backlog.add(await this.#session.run<Buffer>(LOCATE, [key]))
    if (this.#audiences.has(backlog)) await this.#connection.use(subscribe)
  }
}
