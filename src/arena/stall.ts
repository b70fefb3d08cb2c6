// Says why a send has to wait, and warns if one waits for long while nothing is taken.

import { native } from '../runtime/native'
import { after, type Cancel } from '../runtime/timers'
import type { Endpoint } from './endpoint'
import { warn } from './warnings'

const STALL_MS = 10_000

/** Sentences to add to an error's message. */
export function whySendWaits({ id }: Endpoint): string {
  const { queued, inFlight, receivers } = native.channelStats(id)
  if (queued + inFlight === 0)
    return '. The channel is empty, so other channels or blobs are using the memory'
  const state = `. The channel has ${queued} queued and ${inFlight} in flight`
  if (receivers === 0) return `${state}, and no receiver`
  if (inFlight === 0) return `${state}, and its receivers are slow or suspended`
  return (
    `${state}. Their handlers are slow, suspended or waiting themselves: a handler that sends on its own channel needs a ` +
    'larger capacity, or a second channel'
  )
}

export function whyNoReply({ id }: Endpoint): string {
  const { queued, inFlight, receivers } = native.channelStats(id)
  return `. The channel has ${queued} queued and ${inFlight} in flight${receivers === 0 ? ', and no server' : ''}`
}

export function whyPublishWaits({ id }: Endpoint): string {
  const { kept } = native.topicStats(id)
  if (kept === 0) return '. The topic is empty, so channels, blobs or other topics are using the memory'
  return `. A subscription is ${kept} messages behind, and publishers wait for it for up to the topic's maxWaitMs`
}

/** It warns once at most, since a slow consumer would bring the same warning with each message. */
export class StallAlarm {
  readonly #endpoint: Endpoint
  readonly #explain: () => string
  #cancel: Cancel | undefined
  #hasWarned = false

  constructor(endpoint: Endpoint, explain: () => string) {
    this.#endpoint = endpoint
    this.#explain = explain
  }

  start(): void {
    if (this.#cancel !== undefined || this.#hasWarned) return
    const progress = native.channelProgress(this.#endpoint.id)
    this.#cancel = after(STALL_MS, (): void => {
      this.#cancel = undefined
      if (native.channelProgress(this.#endpoint.id) !== progress) return this.start()
      this.#hasWarned = true
      const what = `${this.#endpoint.subject}: a send has waited for 10 s, and no message was received in that time`
      warn({ code: 'BYTEKEEL_SEND_STALLED', message: what + this.#explain() })
    })
  }

  stop(): void {
    this.#cancel?.()
    this.#cancel = undefined
  }
}
