// bytekeel with default options, in each of its ways to send and to receive.

import { type Channel, SharedArena } from 'bytekeel'

import type { Consume, Producer, Sink, Source, Transport } from './transport'

type Send = (channel: Channel, count: number, source: Source) => Promise<void>

/** What the batching socket packs into one write. */
const BATCH_BYTES = 128 * 2 ** 10

let arenaCount = 0

async function oneByOne(channel: Channel, count: number, source: Source): Promise<void> {
  for (let index = 0; index < count; index++) await channel.send(source(index))
}

async function inBatches(channel: Channel, count: number, source: Source): Promise<void> {
  const batch: Buffer[] = []
  const most = Math.min(1024, Math.ceil(BATCH_BYTES / source(0).length))
  for (let first = 0; first < count; first += most) {
    batch.length = Math.min(most, count - first)
    for (let index = 0; index < batch.length; index++) batch[index] = source(first + index)
    await channel.sendMany(batch)
  }
}

function readingBy(
  makeConsume: (arena: SharedArena, channel: Channel) => Consume,
  send: Send = oneByOne,
): Transport {
  const produce = async (): Promise<Producer> => {
    const address = `bk${process.pid}.${arenaCount++}`
    const arena = SharedArena.create(address)
    const channel = arena.channel('bench')
    return {
      address,
      send: (count: number, source: Source): Promise<void> => send(channel, count, source),
      close: (): void => arena.close(),
    }
  }
  const consume = async (address: string): Promise<Consume> => {
    const arena = SharedArena.attach(address)
    return makeConsume(arena, arena.channel('bench'))
  }
  return { produce, consume }
}

export const copied: Transport = readingBy((arena: SharedArena, channel: Channel): Consume => {
  const target = Buffer.alloc(8 * 2 ** 20, 1)
  return async (count: number, _size: number, sink: Sink): Promise<void> => {
    for await (const handle of channel.handles()) {
      sink(target, arena.resolveInto(handle, target) ?? lost())
      arena.acknowledge(handle)
      if (--count === 0) break
    }
  }
})

export const viewed: Transport = readingBy((arena: SharedArena, channel: Channel): Consume => {
  return async (count: number, _size: number, sink: Sink): Promise<void> => {
    for await (const handle of channel.handles()) {
      const view = arena.view(handle) ?? lost()
      sink(view.bytes, handle.size)
      view.release()
      arena.acknowledge(handle)
      if (--count === 0) break
    }
  }
})

export const messages: Transport = readingBy((_arena: SharedArena, channel: Channel): Consume => {
  return async (count: number, _size: number, sink: Sink): Promise<void> => {
    for await (const message of channel.messages()) {
      sink(message, message.length)
      if (--count === 0) break
    }
  }
})

export const batches: Transport = readingBy((_arena: SharedArena, channel: Channel): Consume => {
  const iterator = channel.batches({ reuse: true })
  return async (count: number, _size: number, sink: Sink): Promise<void> => {
    while (count > 0) count -= drain((await iterator.next()).value as Buffer[], sink)
  }
}, inBatches)

export function consumed(reuse: boolean): Transport {
  return readingBy((_arena: SharedArena, channel: Channel): Consume => {
    let handle: (message: Buffer) => void
    void channel.consume((message: Buffer): void => handle(message), { reuse })
    return (count: number, _size: number, sink: Sink): Promise<void> =>
      new Promise((resolve: () => void): void => {
        handle = (message: Buffer): void => {
          sink(message, message.length)
          if (--count === 0) resolve()
        }
      })
  })
}

function drain(batch: Buffer[], sink: Sink): number {
  for (const message of batch) sink(message, message.length)
  return batch.length
}

function lost(): never {
  throw new Error('a blob was lost')
}
