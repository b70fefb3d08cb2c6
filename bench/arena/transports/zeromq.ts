// ZeroMQ's push and pull over its ipc transport, one message a call.

import { join } from 'node:path'

import type { Consume, Producer, Sink, Source, Transport } from './transport'

async function produce(folder: string): Promise<Producer | undefined> {
  const library = await import('zeromq').catch((): undefined => undefined)
  if (library === undefined) return undefined
  const address = `ipc://${join(folder, `${process.hrtime.bigint()}.zmq`)}`
  const push = new library.Push()
  await push.bind(address)
  return {
    address,
    async send(count: number, source: Source): Promise<void> {
      for (let index = 0; index < count; index++) await push.send(source(index))
    },
    close: (): void => push.close(),
  }
}

async function consume(address: string): Promise<Consume> {
  const pull = new (await import('zeromq')).Pull()
  pull.connect(address)
  return async (count: number, _size: number, sink: Sink): Promise<void> => {
    for (; count > 0; count--) {
      const [message] = await pull.receive()
      sink(message, message.length)
    }
  }
}

export const zeromq: Transport = { produce, consume }
