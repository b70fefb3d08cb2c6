// Forwards a log to a Redis stream, which is the way past one machine. Killed and run again, it resumes, and
// sends no record twice. Usage: node build/examples/spool.js FOLDER SOCKET_OR_URL STREAM

import { createClient } from '@redis/client'
import { AppendLog } from 'bytekeel'

async function main([folder, server, stream]: string[]): Promise<void> {
  const redis = createClient(
    server.includes('://') ? { url: server } : { socket: { path: server, tls: false } },
  )
  // With no listener for its errors, a lost connection ends the process. Whatever starts it again finds its place.
  await redis.connect()
  // Each entry's id is where to resume after it. So Redis keeps the place, in the same step as the record.
  const lastId = (await redis.exists(stream)) ? (await redis.xInfoStream(stream))['last-generated-id'] : '0-0'

  using log = AppendLog.openSync(folder, { readOnly: true })
  const from = Number(lastId.split('-')[0]) || log.stats().startAddress
  // A log that is made anew, or salvaged, has other addresses, and so needs a stream of its own.
  if (from > log.stats().durableAddress) throw new Error(`the stream ${stream} was fed from another log`)
  for await (const { data, next } of log.follow({ from })) await redis.xAdd(stream, `${next}-0`, { data })
}

void main(process.argv.slice(2))
