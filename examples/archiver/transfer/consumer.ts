// The consumer process: takes each batch by the route that it is told, and then reports what arrived.

import { once } from 'node:events'

import { attachOrExit } from '../protocol'
import { BATCH_BYTES } from './batches'
import { CHANNEL, digestOf, type Order } from './protocol'

const arena = attachOrExit(process.argv[2])
const memory = Buffer.alloc(BATCH_BYTES)

async function receiveByArena(count: number): Promise<Uint8Array[]> {
  const parts: Uint8Array[] = []
  let used = 0
  for await (const batch of arena.channel(CHANNEL).batches({ reuse: true })) {
    // The parts are hashed later, outside the timed stretch, so they have to be kept.
    for (const part of batch) {
      memory.set(part, used)
      parts.push(new Uint8Array(memory.buffer, used, part.length))
      used += part.length
    }
    if (parts.length === count) break
  }
  return parts
}

function receiveByChildSend(count: number): Promise<Uint8Array[]> {
  const parts: Uint8Array[] = []
  return new Promise((resolve: (parts: Uint8Array[]) => void): void => {
    process.on('message', function take(part: Uint8Array): void {
      if (parts.push(part) < count) return
      process.off('message', take)
      resolve(parts)
    })
  })
}

async function main(): Promise<never> {
  for (process.send?.('started'); ;) {
    const [{ route, count }] = (await once(process, 'message')) as [Order]
    process.send?.('ready')
    const parts = await (route === 'bytekeel' ? receiveByArena(count) : receiveByChildSend(count))
    process.send?.('received')
    await once(process, 'message')
    process.send?.(parts.map(digestOf))
  }
}

// Ctrl-C reaches both processes. Leaving in order, after the producer, removes the arena.
process.on('SIGINT', (): void => {})
process.on('disconnect', (): never => process.exit())
void main()
