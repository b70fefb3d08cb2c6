// Servers that go with their test: an app on loopback, and Redis on a Unix socket.

import { spawn, spawnSync } from 'node:child_process'
import { once } from 'node:events'
import { join } from 'node:path'

import { until } from './common.mjs'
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

/** A Redis of the test's own. `start` starts it again after a `kill`, on the same files. */
export async function redisServer(t, ...settings) {
  const cwd = scratchFolder(t)
  const path = join(cwd, 'socket')
  let [server, ended] = []
  const ask = (...words) => spawnSync('redis-cli', ['-s', path, ...words], { encoding: 'utf8' }).stdout.trim()
  const start = () => {
    const options = { cwd, stdio: 'ignore' }
    server = spawn('redis-server', ['--port', '0', '--unixsocket', path, '--save', '', ...settings], options)
    ended = once(server, 'close')
    return until(() => ask('PING') === 'PONG')
  }
  const kill = () => (server.kill('SIGKILL'), ended)
  t.teardown(kill)
  await start()
  return { path, start, kill, ask }
}

export async function redisClient(t) {
  const [{ path }, { createClient }] = await Promise.all([redisServer(t), import('redis')])
  const client = createClient({ socket: { path } }).on('error', () => {})
  t.teardown(() => client.destroy())
  return client.connect()
}
