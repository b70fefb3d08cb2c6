// One connection to Redis. It is made when it is needed, and again after it has been lost. It never holds the event loop.

import { Buffer } from 'node:buffer'

import { createClient, ErrorReply, RESP_TYPES, type RedisClientOptions } from '@redis/client'

import { BytekeelError } from '../runtime/errors'
import type { RedisOptions } from './types'

export type Argument = string | Buffer
export type Address = Omit<RedisOptions, 'heartbeatTimeoutMs'>
export type Client = ReturnType<typeof createClient>

const AS_BUFFERS = { typeMapping: { [RESP_TYPES.BLOB_STRING]: Buffer } }
/** Replies that come of a restart or a failover. */
const PASSING_REPLY = /^(LOADING|BUSY|READONLY|MASTERDOWN|NOGROUP|UNBLOCKED)\b/

/** A failure that another try may mend. The command may have run. */
export class Outage extends Error {}

export class Connection {
  readonly #address: Address
  readonly #subject: string
  readonly #onLoss: (() => void) | undefined
  #client: Client | undefined
  #connected: Promise<unknown> | undefined
  #isClosed = false

  constructor(address: Address, subject: string, onLoss?: () => void) {
    this.#address = address
    this.#subject = subject
    this.#onLoss = onLoss
  }

  /** Commands run in the order of these calls. Strings come back as Buffers. */
  call<T>(...command: Argument[]): Promise<T> {
    return this.use((client: Client): Promise<T> => client.sendCommand<T>(command, AS_BUFFERS))
  }

  /** Runs the commands with no other client's between them. */
  transaction(commands: Argument[][]): Promise<unknown[]> {
    return this.use(async (client: Client): Promise<unknown[]> => {
      const send = (command: Argument[]): Promise<unknown[]> => client.sendCommand<unknown[]>(command)
      const replies = (await Promise.all([['MULTI'], ...commands, ['EXEC']].map(send))).at(-1) as unknown[]
      for (const reply of replies) if (reply instanceof ErrorReply) throw reply
      return replies
    })
  }

  /** Rejects with an Outage or a BytekeelError. */
  async use<T>(work: (client: Client) => Promise<T>): Promise<T> {
    if (this.#isClosed) throw this.#explain(undefined)
    const client = this.#client ?? this.#connect()
    try {
      await this.#connected
      return await work(client)
    } catch (error) {
      // After a failover, only a new connection reaches the new primary.
      if (!client.isReady || (error as Error).message.startsWith('READONLY')) this.#drop(client)
      throw this.#explain(error)
    }
  }

  close(): void {
    this.#isClosed = true
    if (this.#client !== undefined) this.#drop(this.#client)
  }

  #connect(): Client {
    const socket = { ...this.#address.socket, reconnectStrategy: false }
    const options = { ...this.#address, socket, RESP: 2, commandOptions: { timeout: undefined } }
    const client = (this.#client = createClient(options as RedisClientOptions) as Client)
    client.on('error', (): unknown => client.isReady || this.#drop(client)).unref()
    this.#connected = client.connect()
    return client
  }

  #drop(client: Client): void {
    if (client !== this.#client) return
    this.#client = undefined
    // Not at once, so that waiting commands get the failure's own error.
    queueMicrotask((): unknown => client.isOpen && client.destroy())
    if (!this.#isClosed) this.#onLoss?.()
  }

  #explain(cause: unknown): Error {
    if (this.#isClosed) return new BytekeelError('ERR_CLOSED', `${this.#subject} is closed`)
    const { message, code } = cause as NodeJS.ErrnoException
    if (!(cause instanceof ErrorReply) || PASSING_REPLY.test(message))
      return new Outage(message || code, { cause })
    const kind = message.startsWith('OOM') ? 'ERR_OUT_OF_MEMORY' : 'ERR_IO'
    return new BytekeelError(kind, `${this.#subject}: Redis has refused a command: ${message}`, { cause })
  }
}
