// One namespace's adapter. socket.io's own class does the protocol; this one carries its messages, and tells it who is
// alive. The arena knows that, so no heartbeat is sent.

import {
  type BroadcastOptions,
  ClusterAdapterWithHeartbeat,
  type ClusterMessage,
  type ClusterResponse,
  MessageType,
} from 'socket.io-adapter'

import { MAX_TIMER_MS } from '../../runtime/arguments'
import { BytekeelError } from '../../runtime/errors'
import { after } from '../../runtime/timers'
import { AckTally } from './ack-tally'
import { EVERYONE } from './frames'
import type { Hub, Message } from './hub'

const { ADAPTER_CLOSE, BROADCAST, BROADCAST_ACK, BROADCAST_CLIENT_COUNT, HEARTBEAT } = MessageType
/** How often a server that waits for answers looks whether the others are alive. */
const DEATH_CHECK_MS = 50
/** socket.io's own, for a call that names none. */
const USUAL_TIMEOUT_MS = 5000
const NO_OFFSET = Promise.resolve('')

export class ArenaAdapter extends ClusterAdapterWithHeartbeat {
  readonly #hub: Hub
  /** The servers that the base class counts. */
  readonly #known = new Set<string>()
  readonly #questions = new Set<Promise<unknown>>()
  readonly #tallies = new Map<string, { tally: AckTally; endsAt: number }>()
  /** The servers that the broadcast under way has asked. socket.io wants their number next. */
  #asked: string[] | undefined
  #watchEndsAt: number | undefined

  constructor(namespace: object, hub: Hub) {
    super(namespace, { heartbeatInterval: MAX_TIMER_MS, heartbeatTimeout: Infinity })
    this.#hub = hub
    hub.join(this.#name, this.#receive)
  }

  override init(): void {}

  /** Its own questions get their answers first. */
  override async close(): Promise<void> {
    await Promise.allSettled(this.#questions)
    if (!this.#hub.isOpen) return
    super.close()
    await this.#hub.leave(this.#name, this.#receive)
  }

  override serverCount(): Promise<number> {
    const peers = this.#asked ?? this.#hub.peers()
    this.#asked = undefined
    return Promise.resolve(1 + peers.length)
  }

  override fetchSockets(options: BroadcastOptions): Promise<unknown[]> {
    if (options.flags?.local) return super.fetchSockets(options)
    if (!this.#hub.isOpen) return Promise.reject(closedError())
    this.#watchPeers(options.flags?.timeout || USUAL_TIMEOUT_MS)
    return this.#track(super.fetchSockets(options))
  }

  override async serverSideEmit(packet: unknown[]): Promise<unknown> {
    const ack = packet.at(-1)
    if (typeof ack !== 'function') return super.serverSideEmit(packet)
    if (!this.#hub.isOpen) return ack(closedError(), [])
    this.#watchPeers(USUAL_TIMEOUT_MS)
    const ask = (resolve: (value: void) => void): unknown =>
      super.serverSideEmit(
        packet.with(packet.length - 1, (...answer: unknown[]): unknown => (resolve(), ack(...answer))),
      )
    return this.#track(new Promise(ask))
  }

  override broadcastWithAck(
    packet: unknown,
    options: BroadcastOptions,
    count: (clients: number) => void,
    ack: (...values: unknown[]) => void,
  ): void {
    this.#asked = options.flags?.local ? [] : this.#watchPeers(options.flags?.timeout ?? 0)
    super.broadcastWithAck(packet, options, count, ack)
  }

  protected override doPublish(message: ClusterMessage): Promise<string> {
    if (message.type === BROADCAST && message.data.requestId !== undefined)
      this.#startTally(message.data.requestId, message.data.opts.flags.timeout ?? 0)
    this.#hub.send(EVERYONE, message)
    // At once, since this server's own clients get a broadcast only afterwards.
    return NO_OFFSET
  }

  protected override async doPublishResponse(asker: string, response: ClusterResponse): Promise<void> {
    this.#hub.send(Number(asker), response)
  }

  get #name(): string {
    return (this.nsp as { name: string }).name
  }

  readonly #receive = (message: Message): void => {
    if (message.type === ADAPTER_CLOSE) return this.#forget(message.uid)
    if (message.type !== BROADCAST_CLIENT_COUNT && message.type !== BROADCAST_ACK) {
      this.#known.add(message.uid)
      return this.onMessage(message as ClusterMessage)
    }
    const tally = this.#tallies.get(message.data.requestId)?.tally
    if (!tally?.awaits(message.uid)) return
    if (message.type === BROADCAST_ACK) this.onResponse(message)
    tally.note(message.uid, message.type === BROADCAST_ACK ? undefined : message.data.clientCount)
  }

  #track<T>(question: Promise<T>): Promise<T> {
    this.#questions.add(question)
    return question.finally((): unknown => this.#questions.delete(question))
  }

  #startTally(requestId: string, timeoutMs: number): void {
    const report = (clientCount: number): void =>
      this.onResponse({
        uid: '',
        nsp: this.#name,
        type: BROADCAST_CLIENT_COUNT,
        data: { requestId, clientCount },
      })
    this.#tallies.set(requestId, {
      tally: new AckTally(this.#asked ?? [], report),
      endsAt: performance.now() + timeoutMs,
    })
  }

  /** Returns those that are alive now, and watches for their deaths for so long. */
  #watchPeers(durationMs: number): string[] {
    const peers = this.#hub.peers()
    this.#forgetAllBut(peers)
    for (const uid of peers) {
      this.#known.add(uid)
      this.onMessage({ uid, nsp: this.#name, type: HEARTBEAT })
    }
    if (this.#watchEndsAt === undefined) after(DEATH_CHECK_MS, this.#checkPeers)
    this.#watchEndsAt = Math.max(this.#watchEndsAt ?? 0, performance.now() + durationMs)
    return peers
  }

  readonly #checkPeers = (): void => {
    const now = performance.now()
    if (now > (this.#watchEndsAt as number)) this.#watchEndsAt = undefined
    else after(DEATH_CHECK_MS, this.#checkPeers)
    for (const [id, { tally, endsAt }] of this.#tallies)
      if (tally.isComplete || now > endsAt) this.#tallies.delete(id)
    if (this.#watchEndsAt === undefined) this.#tallies.clear()
    this.#forgetAllBut(this.#hub.peers())
    // This ends a call that began just as its last peer left, and so waits for nobody.
    this.#forget('')
  }

  #forgetAllBut(peers: string[]): void {
    const dead = [...this.#known].filter((uid: string): boolean => !peers.includes(uid))
    // Their last answers may be unread.
    if (dead.length > 0)
      this.#hub.afterBacklog((): void => dead.forEach((uid: string): void => this.#forget(uid)))
  }

  #forget(uid: string): void {
    this.#known.delete(uid)
    this.onMessage({ uid, nsp: this.#name, type: ADAPTER_CLOSE })
    for (const { tally } of this.#tallies.values()) tally.close(uid)
  }
}

function closedError(): BytekeelError {
  return new BytekeelError(
    'ERR_CLOSED',
    'the socket.io server is closed, so it cannot reach the other servers',
  )
}
