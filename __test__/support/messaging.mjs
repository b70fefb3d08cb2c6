// Runs one test on a SharedArena and on a RedisArena.

import test from 'ava'

import { openArena } from './common.mjs'
import { scratchName } from './scratch.mjs'
import { redisServer, redisTest } from './servers.mjs'

/** `place` is what openArena() needs, in any process. */
async function openAt(t, place) {
  const open = async () => {
    const arena = await openArena(place)
    t.teardown(() => arena.close())
    return arena
  }
  return { arena: await open(), open, place }
}

export async function scratchRedisArena(t, ...settings) {
  const server = await redisServer(t, ...settings)
  const redis = { socket: { path: server.path }, heartbeatTimeoutMs: 1500 }
  return { server, ...(await openAt(t, { name: 'a', redis })) }
}

export function onBoth(title, body) {
  test.serial(`arena: ${title}`, async (t) => body(t, await openAt(t, { name: scratchName(t) })))
  redisTest.serial(`Redis: ${title}`, async (t) => body(t, await scratchRedisArena(t)))
}

/** For a consume() or serve() that runs until its arena is closed. */
export function untilClosed(running) {
  running.catch((error) => {
    if (error.code !== 'ERR_CLOSED') throw error
  })
}

export const numbers = (count) => Array.from({ length: count }, (_, index) => index)
export const JSON_VALUES = { valueEncoding: 'json' }
