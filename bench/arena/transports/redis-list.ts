// A Redis list: pipelined pushes, and pops in batches.

import { batchFor, connect, produceBy } from './redis'
import type { Consume, Producer, Sink, Transport } from './transport'

async function consume(address: string): Promise<Consume> {
  const client = await connect(address)
  return async (count: number, size: number, sink: Sink): Promise<void> => {
    const pop = ['BLMPOP', '0', '1', 'bench', 'LEFT', 'COUNT', String(batchFor(size))]
    while (count > 0) {
      const [, popped] = await client.call<[Buffer, Buffer[]]>(...pop)
      for (const message of popped) sink(message, message.length)
      count -= popped.length
    }
  }
}

export const redisList: Transport = {
  produce: (folder: string): Promise<Producer | undefined> => produceBy(['RPUSH', 'bench'], folder),
  consume,
}
