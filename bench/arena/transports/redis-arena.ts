// A RedisArena's channel. Its sender has as many sends under way as the peer's pipeline.

import { RedisArena } from 'bytekeel/redis'

import { batchFor, connect, startRedis } from './redis'
import type { Consume, Producer, Sink, Source, Transport } from './transport'

async function produce(folder: string): Promise<Producer | undefined> {
  const server = startRedis(folder)
  if (server === undefined) return undefined
  ;(await connect(server.address)).close()
  const arena = await RedisArena.open('bench', { socket: { path: server.address } })
  const channel = arena.channel('bench')
  return {
    address: server.address,
    async send(count: number, source: Source): Promise<void> {
      const batch = batchFor(source(0).length)
      for (let index = 0; index < count;) {
        const sends: Promise<void>[] = []
        while (sends.length < batch && index < count) sends.push(channel.send(source(index++)))
        await Promise.all(sends)
      }
    },
    close: (): Promise<void> => arena.close().then(server.stop),
  }
}

async function consume(path: string): Promise<Consume> {
  let onMessage: ((message: Buffer) => void) | undefined
  void (await RedisArena.open('bench', { socket: { path } }))
    .channel('bench')
    .consume((message: Buffer): unknown => onMessage?.(message))
  return (count: number, _size: number, sink: Sink): Promise<void> =>
    new Promise((resolve: () => void): void => {
      onMessage = (message: Buffer): void => {
        sink(message, message.length)
        if (--count === 0) resolve()
      }
    })
}

export const redisArena: Transport = { produce, consume }
