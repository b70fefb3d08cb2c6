// A Redis server of our own on a Unix socket, without persistence, and its clients.

import { spawn, spawnSync } from 'node:child_process'
import { once } from 'node:events'
import { join } from 'node:path'

import { createClient, RESP_TYPES } from '@redis/client'

import type { Producer, Source } from './transport'

const BATCH_BYTES = 2 ** 20
const MAX_BATCH = 1000

export interface Client {
  call<T>(...words: (string | Buffer)[]): Promise<T>
  close(): void
}

/** The client retries until the server listens. */
export async function connect(path: string): Promise<Client> {
  const client = createClient({ RESP: 2, socket: { path, tls: false } }).on('error', (): void => {})
  await client.connect()
  const options = { typeMapping: { [RESP_TYPES.BLOB_STRING]: Buffer } }
  return {
    call: <T>(...words: (string | Buffer)[]): Promise<T> => client.sendCommand<T>(words, options),
    close: (): void => client.destroy(),
  }
}

export function batchFor(size: number): number {
  return Math.min(MAX_BATCH, Math.ceil(BATCH_BYTES / size))
}

/** Undefined if Redis is not installed. */
export function startRedis(
  folder: string,
  ...more: string[]
): { address: string; stop(): Promise<void> } | undefined {
  if (spawnSync('redis-server', ['--version']).status !== 0) return undefined
  const address = join(folder, `${process.hrtime.bigint()}.redis`)
  const settings = ['--port', '0', '--unixsocket', address, '--save', '', '--appendonly', 'no', ...more]
  const server = spawn('redis-server', settings, { cwd: folder, stdio: 'ignore' })
  const kill = (): boolean => server.kill()
  process.once('exit', kill)
  const stop = async (): Promise<void> => {
    process.off('exit', kill)
    kill()
    await once(server, 'exit')
  }
  return { address, stop }
}

/** Sends each message as the last word of the command, pipelined. */
export async function produceBy(command: string[], folder: string): Promise<Producer | undefined> {
  const server = startRedis(folder)
  if (server === undefined) return undefined
  const { address } = server
  const client = await connect(address)
  return {
    address,
    async send(count: number, source: Source): Promise<void> {
      const batch = batchFor(source(0).length)
      for (let index = 0; index < count;) {
        const pushes: Promise<unknown>[] = []
        while (pushes.length < batch && index < count) pushes.push(client.call(...command, source(index++)))
        await Promise.all(pushes)
      }
    },
    async close(): Promise<void> {
      client.close()
      await server.stop()
    },
  }
}
