// The entry of the BullMQ backend, and the checks of what it is given.

import type { IQueueBackend } from 'bullmq'

import { type Path, toAbsolutePath } from '../../files/options'
import { checkBoolean, checkOptions, type Checks, integerIn } from '../../runtime/arguments'
import { BytekeelError, invalidValue } from '../../runtime/errors'
import { Backend } from './backend'
import { Client } from './client'
import type { Settings } from './queue-access'

/** BullMQ's `connection`: a folder, which every process names alike, or that with options. */
export type BytekeelConnection =
  | Path
  | {
      /** The folder. It is created if it is missing. */
      path: Path
      /** Whether each call that changes something resolves only once that outlives a power cut. Default false. */
      sync?: boolean
      /** The most memory that the folder's tree takes in this process. Default 256 MiB. */
      cacheBytes?: number
    }

const CONNECTION_CHECKS: Checks<{ path: string; sync: boolean; cacheBytes: number }> = {
  path: toAbsolutePath,
  sync: checkBoolean,
  cacheBytes: integerIn(2 ** 20),
}
const { version } = require('bullmq/package.json') as { version: string }
const SIGNS_OF_REDIS = ['host', 'port', 'url', 'socket', 'duplicate']

/** For BullMQ's withBackend() or setDefaultBackendFactory(). */
export function createBytekeelBackend(
  name: string,
  options: { connection: BytekeelConnection; prefix?: string },
  role?: { blocking?: boolean; withBlockingConnection?: boolean },
): IQueueBackend {
  if (!version.startsWith('6.'))
    throw new BytekeelError(
      'ERR_UNSUPPORTED_PLATFORM',
      `bytekeel/bullmq needs BullMQ 6, but ${version} is installed`,
    )
  const { path, sync = false, cacheBytes } = checkConnection(options.connection)
  const backend = new Backend(
    new Client(path, sync, cacheBytes),
    options.prefix ?? 'bull',
    name,
    options as Settings,
    true,
  )
  if (role?.withBlockingConnection) backend.announceWorker()
  return backend
}

function checkConnection(connection: unknown): { path: string; sync?: boolean; cacheBytes?: number } {
  const isPath = typeof connection !== 'object' || connection === null || connection instanceof URL
  const isRedis = isPath
    ? /^rediss?:\/\//.test(`${String(connection)}`)
    : !('path' in connection) || SIGNS_OF_REDIS.some((sign: string): boolean => sign in connection)
  // The message leaves the value out, since it may have a password.
  if (isRedis)
    throw invalidValue(
      "with bytekeel, BullMQ's connection must be a folder or { path, sync }, and not a Redis connection",
    )
  const checked = isPath ? {} : checkOptions(connection, CONNECTION_CHECKS)
  return { ...checked, path: toAbsolutePath(isPath ? connection : checked.path, 'connection') }
}
