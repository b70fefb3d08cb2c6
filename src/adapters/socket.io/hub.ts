// One socket.io server's link to the others. All its namespaces share one topic, so there can be any number of them.

import { type ClusterMessage, type ClusterResponse, MessageType } from 'socket.io-adapter'

import { ArenaTopic } from '../../arena/arena-topic'
import type { ArenaOptions } from '../../arena/options'
import { SharedArena } from '../../arena/shared-arena'
import { afterPromises } from '../../runtime/timers'
import { warnOnce } from '../../runtime/warnings'
import { decodeFrame, encodeFrame, senderOf } from './frames'

export type Message = ClusterMessage | ClusterResponse
/** The message's `uid` is its sender's number. */
export type Listener = (message: Message) => void

export class Hub {
  isOpen: boolean = true
  readonly #arena: SharedArena
  readonly #topic: ArenaTopic
  readonly #own: number
  readonly #listeners = new Map<string, Listener>()
  readonly #marks = new Map<number, () => void>()
  #lastMark = 0
  #lastSent: Promise<void> | undefined

  constructor(name: string, options: ArenaOptions) {
    this.#arena = SharedArena.open(name, options)
    try {
      this.#topic = this.#arena.topic('socket.io') as ArenaTopic
      this.#own = ArenaTopic.membersOf(this.#topic).own
      this.#listen(this.#topic.subscribe({ reuse: true }) as AsyncIterable<Buffer>).catch(this.#warn)
    } catch (error) {
      this.#arena.close()
      throw error
    }
  }

  /** The other servers that are alive now. */
  peers(): string[] {
    if (!this.isOpen) return []
    const { subscribers } = ArenaTopic.membersOf(this.#topic)
    return subscribers.filter((member: number): boolean => member !== this.#own).map(String)
  }

  /** Calls back once all that is published by now has been received. */
  afterBacklog(callback: () => void): void {
    if (!this.isOpen) return
    this.#marks.set(++this.#lastMark, callback)
    this.send(this.#own, { mark: this.#lastMark })
  }

  join(namespace: string, listener: Listener): void {
    this.#listeners.set(namespace, listener)
  }

  /** The last namespace to leave closes the arena, once its messages are out. */
  async leave(namespace: string, listener: Listener): Promise<void> {
    if (this.#listeners.get(namespace) === listener) this.#listeners.delete(namespace)
    if (this.#listeners.size > 0 || !this.isOpen) return
    this.isOpen = false
    await this.#lastSent
    this.#arena.close()
  }

  /** A failure is a warning, since socket.io gives its callers no way to hear of one. */
  send(to: number, message: object): void {
    try {
      this.#lastSent = this.#topic.publish(encodeFrame(this.#own, to, message)).catch(this.#warn)
    } catch (error) {
      this.#warn(error)
    }
  }

  async #listen(frames: AsyncIterable<Buffer>): Promise<void> {
    try {
      for await (const frame of frames) this.#receive(frame)
    } catch (error) {
      if (this.isOpen) throw error
    }
  }

  #receive(frame: Buffer): void {
    const from = senderOf(frame, this.#own)
    if (from === undefined || !this.isOpen) return
    try {
      if (from === this.#own) return this.#passMark((decodeFrame(frame) as { mark: number }).mark)
      const message = decodeFrame(frame) as Message
      const listener = this.#listeners.get(message.nsp)
      message.uid = String(from)
      if (listener === undefined) this.#answerAsEmpty(from, message)
      else listener(message)
    } catch (error) {
      // The program's own listener has thrown. That is an uncaught exception, and no reason to stop listening.
      afterPromises((): never => {
        throw error
      })
    }
  }

  /** Earlier marks may have been missed. */
  #passMark(mark: number): void {
    for (const [earlier, callback] of this.#marks)
      if (earlier <= mark && this.#marks.delete(earlier)) callback()
  }

  /** The asker waits for every server, and cannot know that this one lacks the namespace. */
  #answerAsEmpty(to: number, message: Message): void {
    const { nsp, type } = message
    const requestId = 'data' in message && 'requestId' in message.data ? message.data.requestId : undefined
    if (requestId === undefined) return
    if (type === MessageType.FETCH_SOCKETS)
      this.send(to, { nsp, type: MessageType.FETCH_SOCKETS_RESPONSE, data: { requestId, sockets: [] } })
    else if (type === MessageType.BROADCAST)
      this.send(to, { nsp, type: MessageType.BROADCAST_CLIENT_COUNT, data: { requestId, clientCount: 0 } })
    else if (type === MessageType.SERVER_SIDE_EMIT) this.send(to, { nsp, type: MessageType.ADAPTER_CLOSE })
  }

  readonly #warn = (error: unknown): void => {
    const what = `socket.io on arena ${JSON.stringify(this.#arena.name)}: messages between servers are lost`
    warnOnce({ code: 'BYTEKEEL_BROADCAST_FAILED', message: `${what}: ${(error as Error | null)?.message}` })
  }
}
