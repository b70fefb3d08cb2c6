// A worker: it processes uploads while their requests wait, and prints photos later.

import { createHash } from 'node:crypto'
import { createServer } from 'node:http'

import { type Job, Worker } from 'bullmq'
import type { Transaction } from 'bytekeel'
import { Server } from 'socket.io'

import { logger, openParts, type Photo, photos } from './shared'

async function main(): Promise<void> {
  const { uploads, connection, adapter } = await openParts()
  const io = new Server(createServer(), { adapter })
  const stopper = new AbortController()

  const digestOf = (bytes: Buffer): string => createHash('sha256').update(bytes).digest('hex')
  const serving = uploads.serve(digestOf, { reuse: true, signal: stopper.signal })

  const print = async ({ data: { user, key }, attemptsMade }: Job): Promise<void> => {
    if (attemptsMade === 0) throw new Error('the printer is warming up')
    photos.transaction((own: Transaction<Photo>): void =>
      own.put(key, { ...(own.get(key) as Photo), isPrinted: true }),
    )
    logger.info({ key }, 'printed')
    io.to(`user ${user}`).emit('printed', key)
  }
  // Redis knows a dead worker only by its lock.
  const printer = new Worker('prints', print, {
    connection,
    concurrency: 8,
    maxStalledCount: 5,
    lockDuration: 5000,
    stalledInterval: 2000,
  })

  process.once('SIGINT', (): void => stopper.abort())
  process.send?.('ready')
  await serving.catch((error: unknown): unknown => stopper.signal.aborted || Promise.reject(error))
  await printer.close()
  await io.close()
  process.exit()
}

void main()
