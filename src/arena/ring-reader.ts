// Reads a topic in an arena for one subscription, several messages at a time.

import { native, sharedWords } from '../runtime/native'
import { Endpoint } from './endpoint'
import { overdueTurn } from './fair-turn'
import { BATCH_BYTES, Inbox } from './inbox'
import { batches } from './readers'
import { NOT_YET, Receiver } from './receiver'
import type { Feed, News } from './subscription'

type Missed = { count: number }

const { EXPIRED, TICK_WORD } = native
const MAX_BATCH = 256
/** A loop that takes longer over a batch gets smaller ones, since the event loop turns only between two. */
const BATCH_MS = 4

export class RingReader implements Feed {
  readonly subject: string
  readonly #endpoint: Endpoint
  readonly #receiver: Receiver
  readonly #reused: Inbox | undefined
  #most = 1
  #lastTick = 0

  constructor(topic: Endpoint, name: string, reuse: boolean) {
    const id = native.subscribe(topic.id)
    this.#endpoint = new Endpoint(
      topic.opener,
      id,
      `topic ${JSON.stringify(name)}`,
      topic.onClose((): void => this.end()),
    )
    this.subject = topic.subject
    this.#receiver = new Receiver(this.#endpoint, 0)
    this.#reused = reuse ? new Inbox(BATCH_BYTES, BATCH_BYTES) : undefined
  }

  checkOpen(): void {
    this.#endpoint.checkOpen()
  }

  read(): News | Promise<News> {
    const turn = overdueTurn()
    if (turn !== undefined) return turn.then((): News => [])
    const outcome = this.#receiver.now(this.#take, true)
    return outcome === NOT_YET ? this.#receiver.later(this.#take, {}).then(newsOf) : newsOf(outcome)
  }

  end(): void {
    this.#endpoint.close()
  }

  readonly #take = (flags: number): Buffer[] | Missed | number => {
    const [endpoint, most] = [this.#endpoint, this.#most]
    const outcome = this.#reused?.reusedBatch(endpoint, flags, most) ?? batches.batch(endpoint, flags, most)
    if (typeof outcome === 'number')
      return outcome === EXPIRED ? { count: native.takeMissedCount(endpoint.id) } : outcome
    const wasSlow = (sharedWords[TICK_WORD] - this.#lastTick) >>> 0 > BATCH_MS
    this.#most = wasSlow ? Math.ceil(most / 4) : Math.min(2 * most, MAX_BATCH)
    this.#lastTick = sharedWords[TICK_WORD]
    return outcome
  }
}

function newsOf(outcome: Buffer[] | Missed | undefined): News {
  return outcome === undefined || Array.isArray(outcome) ? outcome : outcome.count
}
