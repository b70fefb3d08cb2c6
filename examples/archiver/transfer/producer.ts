// The producer's side: starts the consumer, and times each batch on its way there.

import { type ChildProcess, fork, type Serializable } from 'node:child_process'
import { once } from 'node:events'
import { join } from 'node:path'

import type { SharedArena } from 'bytekeel'

import { fail } from '../terminal'
import { CHANNEL, type Order, REPORT, type Route } from './protocol'

export interface Delivery {
  seconds: number
  /** Of each part as the consumer got it. */
  digests: string[]
}

export class Producer {
  readonly #arena: SharedArena
  readonly #consumer: ChildProcess

  private constructor(arena: SharedArena) {
    this.#arena = arena
    this.#consumer = fork(join(__dirname, 'consumer.js'), [String(arena.name)], { serialization: 'advanced' })
    this.#consumer.on('exit', (code: number | null, signal: string | null): void => {
      if (code !== 0) fail(`The receiving process ended with ${signal ?? code}`, 1)
    })
  }

  static async start(arena: SharedArena): Promise<Producer> {
    const producer = new Producer(arena)
    await once(producer.#consumer, 'message')
    return producer
  }

  async deliver(route: Route, parts: Buffer[]): Promise<Delivery> {
    await this.#ask({ route, count: parts.length } satisfies Order)
    const received = once(this.#consumer, 'message')
    const started = performance.now()
    if (route === 'bytekeel') {
      await this.#arena.channel(CHANNEL).sendMany(parts)
    } else {
      // The batch bounds the backlog.
      for (const part of parts) this.#consumer.send(part)
    }
    await received
    const seconds = (performance.now() - started) / 1e3
    return { seconds, digests: (await this.#ask(REPORT)) as string[] }
  }

  async stop(): Promise<void> {
    this.#consumer.disconnect()
    await once(this.#consumer, 'exit')
  }

  async #ask(message: Serializable): Promise<unknown> {
    this.#consumer.send(message)
    const [answer] = await once(this.#consumer, 'message')
    return answer
  }
}
