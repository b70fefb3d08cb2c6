// BullMQ's classes on each contestant: ours, Redis, and a backend that does nothing.

import assert from 'node:assert/strict'
import { join } from 'node:path'

import {
  type BackendFactory,
  createRedisBackend,
  type IQueueBackend,
  type JobJson,
  withBackend,
} from 'bullmq'
import { createBytekeelBackend } from 'bytekeel/bullmq'

import { connect, startRedis } from '../arena/transports/redis'

export type Classes = ReturnType<typeof withBackend<IQueueBackend, object>>

export interface Place {
  backend: string
  connection: object
}

export const CEILING = 'a backend that does nothing'
export const DATA = { to: 'someone@example.com', subject: 'Your order', text: 'x'.repeat(160) }

const FACTORIES: Record<string, unknown> = {
  bytekeel: createBytekeelBackend,
  Redis: createRedisBackend,
  [CEILING]: idleBackend,
}

export function classesOf({ backend }: Place): Classes {
  return withBackend(FACTORIES[backend] as BackendFactory<IQueueBackend, object>)
}

/** Redis appends to its file. Both sync soon after a write or, with `sync`, before they answer. */
export async function at<T>(
  backend: string,
  folder: string,
  sync: boolean,
  work: (place: Place) => Promise<T>,
): Promise<T> {
  if (backend !== 'Redis') return work({ backend, connection: { path: join(folder, 'queues'), sync } })
  const server =
    startRedis(folder, '--appendonly', 'yes', '--appendfsync', sync ? 'always' : 'everysec') ??
    assert.fail('needs redis-server')
  ;(await connect(server.address)).close()
  return work({ backend, connection: { path: server.address } }).finally(server.stop)
}

/** It always has a job, and lets the event loop turn now and then. */
function idleBackend(name: string): unknown {
  let count = 0
  const job = { name: 'mail', data: JSON.stringify(DATA), opts: {}, timestamp: Date.now() } as JobJson
  const next = async (): Promise<unknown[]> => (
    ++count % 1000 === 0 && (await new Promise(setImmediate)),
    [job, `${count}`, 0, 0]
  )
  const known: Record<string, unknown> = {
    qualifiedName: name,
    closing: undefined,
    addJob: async (): Promise<string> => `${++count}`,
    addJobs: async (entries: unknown[]): Promise<string[]> => entries.map((): string => `${++count}`),
    getCounts: async (): Promise<number[]> => [count],
    moveToActive: next,
    moveToCompleted: async (...values: unknown[]): Promise<object> => ({
      result: values[4] && (await next()),
      finishedOn: 1,
    }),
  }
  return new Proxy(known, {
    get: (_: unknown, key: string): unknown => (key in known ? known[key] : async (): Promise<never[]> => []),
  })
}
