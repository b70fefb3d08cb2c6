// `child.send` with advanced serialization, pausing when it reports a backlog.

import type { ChildProcess, Serializable } from 'node:child_process'

import type { Consume, Producer, Sink, Transport } from './transport'

export async function sendToChild(
  count: number,
  source: (index: number) => Serializable,
  consumer: ChildProcess,
): Promise<void> {
  let written = 0
  let onWritten: (() => void) | undefined
  const countWrite = (): void => {
    written++
    onWritten?.()
  }
  for (let index = 0; index < count; index++) {
    if (consumer.send(source(index), countWrite)) continue
    await new Promise<void>((resolve: () => void): void => {
      onWritten = (): void => (written > index ? resolve() : undefined)
    })
  }
}

function consume(count: number, _size: number, sink: Sink): Promise<void> {
  return new Promise((resolve: () => void): void => {
    process.on('message', function take(message: Buffer): void {
      sink(message, message.length)
      if (--count > 0) return
      process.off('message', take)
      resolve()
    })
  })
}

export const childSend: Transport = {
  produce: async (): Promise<Producer> => ({ address: '', send: sendToChild, close(): void {} }),
  consume: async (): Promise<Consume> => consume,
}
