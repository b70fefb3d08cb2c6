// Servers that go with their test: an app on loopback, and Redis on a Unix socket.

import { spawn, spawnSync } from 'node:child_process'
import { once } from 'node:events'
import { join } from 'node:path'

import { testIf } from './processes.mjs'
import { scratchFolder } from './scratch.mjs'

export const redisTest = testIf(spawnSync('redis-server', ['--version']).status === 0, 'needs redis-server')

/** Resolves with a function that asks the app for a path. */
export async function serving(t, app) {
  const server = app.listen(0, '127.0.0.1')
  t.teardown(() => server.close().closeAllConnections())
  await once(server, 'listening')
  return (path, cookie = '') =>
    fetch(`http://127.0.0.1:${server.address().port}${path}`, { headers: { cookie } })
}

/** A client of a Redis of the test's own. It retries until the server listens. */
export async function redisClient(t) {
  const cwd = scratchFolder(t)
  const path = join(cwd, 'socket')
  const server = spawn('redis-server', ['--port', '0', '--unixsocket', path, '--save', ''], {
    cwd,
    stdio: 'ignore',
  })
  const ended = once(server, 'close')
  t.teardown(() => server.kill('SIGKILL') && ended)
  const { createClient } = await import('redis')
  const client = createClient({ socket: { path } }).on('error', () => {})
  t.teardown(() => client.destroy())
  return client.connect()
}
