// The first part of BullMQ's interface: a backend's names, and its life.

import { Buffer } from 'node:buffer'

import type { KeysMap } from 'bullmq'

import type { Client } from './client'
import { JOBS, rootOf } from './layout'
import { QueueAccess, type Settings } from './queue-access'
import { Waiter } from './waiting'

type Listener = (...values: unknown[]) => void

export abstract class BackendBase {
  readonly qualifiedName: string
  readonly keys: KeysMap = {}
  /** In seconds. A wait knows the delayed jobs itself, so it can be as long as BullMQ likes. */
  readonly minimumBlockTimeout: number = 0.001
  readonly maximumBlockTimeout: number = 10
  protected readonly client: Client
  protected readonly access: QueueAccess
  protected readonly waiter: Waiter
  protected readonly prefix: string
  protected readonly settings: Settings
  readonly #name: string
  /** False for one that a flow has asked for. */
  readonly #ownsClient: boolean

  constructor(client: Client, prefix: string, name: string, settings: Settings, ownsClient: boolean) {
    this.qualifiedName = `${prefix}:${name}`
    this.client = client
    this.access = new QueueAccess(client, this.qualifiedName)
    this.waiter = new Waiter(this.access)
    this.prefix = prefix
    this.settings = settings
    this.#name = name
    this.#ownsClient = ownsClient
  }

  get closing(): Promise<void> | undefined {
    return this.client.closing
  }

  async waitUntilReady(): Promise<void> {
    if (this.client.store === undefined && this.closing === undefined) await this.client.open()
  }

  async close(isForced: boolean = false): Promise<void> {
    this.waiter.close()
    if (this.#ownsClient) await this.client.close(isForced)
  }

  disconnect(): Promise<void> {
    return this.close()
  }

  async disconnectBlocking(): Promise<void> {
    this.waiter.interrupt()
  }

  /** A wait that was interrupted leaves nothing to restore. */
  async reconnectBlocking(): Promise<void> {}

  on(event: string, listener: Listener): this {
    return (this.client.on(event, listener), this)
  }

  once(event: string, listener: Listener): this {
    return (this.client.once(event, listener), this)
  }

  removeListener(event: string, listener: Listener): this {
    return (this.client.removeListener(event, listener), this)
  }

  toKey(type: string): string {
    return `${this.qualifiedName}:${type}`
  }

  /** A prefix and an id may have colons, so it takes the reading that names a job. */
  parseNodeKey(key: string): { prefix: string; queueName: string; id: string } {
    const parts = key.split(':')
    const isName = (_: string, at: number): unknown =>
      at > 0 &&
      this.client.store?.tree.has(
        rootOf(parts.slice(0, at + 1).join(':')) + JOBS + parts.slice(at + 1).join(':'),
      )
    const at = parts.length > 3 ? Math.max(parts.findIndex(isName), 1) : 1
    return { prefix: parts.slice(0, at).join(':'), queueName: parts[at], id: parts.slice(at + 1).join(':') }
  }

  clientName(suffix: string = ''): string {
    return `${this.prefix}:${Buffer.from(this.#name).toString('base64')}${suffix}`
  }

  announceWorker(): void {
    // Its takes report whatever has failed this.
    this.client
      .setName(this.clientName(this.settings.name ? `:w:${this.settings.name}` : ''))
      .catch((): void => {})
  }

  async getClientList(): Promise<string[]> {
    return [await this.client.list()]
  }
}
