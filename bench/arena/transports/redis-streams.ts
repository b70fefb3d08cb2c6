// A Redis stream with a consumer group: pipelined adds, and batches that are read and then acknowledged.

import { batchFor, connect, produceBy } from './redis'
import type { Consume, Producer, Sink, Transport } from './transport'

type Entry = [id: Buffer, fields: [name: Buffer, message: Buffer]]

async function consume(address: string): Promise<Consume> {
  const client = await connect(address)
  await client.call('XGROUP', 'CREATE', 'bench', 'workers', '0', 'MKSTREAM')
  return async (count: number, size: number, sink: Sink): Promise<void> => {
    const most = String(batchFor(size))
    const read = [
      'XREADGROUP',
      'GROUP',
      'workers',
      'one',
      'COUNT',
      most,
      'BLOCK',
      '0',
      'STREAMS',
      'bench',
      '>',
    ]
    let acknowledged: Promise<unknown> | undefined
    while (count > 0) {
      const [[, entries]] = await client.call<[[Buffer, Entry[]]]>(...read)
      for (const [, [, message]] of entries) sink(message, message.length)
      count -= entries.length
      // Not awaited, so that it travels with the next read.
      acknowledged = client.call('XACK', 'bench', 'workers', ...entries.map(([id]: Entry): Buffer => id))
    }
    await acknowledged
    await client.call('XTRIM', 'bench', 'MAXLEN', '0')
  }
}

export const redisStreams: Transport = {
  produce: (folder: string): Promise<Producer | undefined> => produceBy(['XADD', 'bench', '*', 'm'], folder),
  consume,
}
