// Real processes and workers for tests. Each is ended with its test.

import { execFileSync, spawn, spawnSync } from 'node:child_process'
import { on } from 'node:events'
import fs from 'node:fs'
import { fileURLToPath } from 'node:url'
import { Worker } from 'node:worker_threads'

import test from 'ava'

import { until } from './common.mjs'

export const ROOT = fileURLToPath(new URL('../..', import.meta.url))
/** Set by scripts/platforms/test.mjs. Everything then takes some twenty times as long. */
export const IS_EMULATED = process.env.TEST_EMULATED === '1'
const RUNNER = fileURLToPath(new URL('child.mjs', import.meta.url))

/** A test that is skipped, with the reason in its title, where the machine cannot run it. */
export function testIf(isPossible, reason) {
  const skip = (title, body) => test.skip(`${title} (${reason})`, body)
  return isPossible ? test : Object.assign(skip, { serial: skip })
}

export const linuxTest = testIf(process.platform === 'linux', 'needs Linux')

export function namespaceTest(...kinds) {
  const isAllowed = process.getuid() === 0 && spawnSync('unshare', [...kinds, 'true']).status === 0
  return testIf(isAllowed, `needs root, for unshare ${kinds.join(' ')}`)
}

/** A command prefix that gives a process its own mounts, and runs the shell command on those first. */
export function withPrivateMounts(command) {
  return ['unshare', '--mount', '--propagation', 'private', 'sh', '-c', `${command} && exec "$@"`, 'sh']
}

export function withSharedMemory(options) {
  return withPrivateMounts(`mount -t tmpfs -o ${options} tmpfs /dev/shm`)
}

/** The function is sent as source, so it sees only its JSON arguments and the scope in child.mjs. */
export function inProcess(t, run, args = [], { prefix = [], flags = [], env } = {}) {
  const task = JSON.stringify({ source: String(run), args })
  const [command, ...rest] = [...prefix, process.execPath, ...flags, RUNNER, task]
  const child = spawn(command, rest, {
    stdio: ['ignore', 'inherit', 'inherit', 'ipc'],
    serialization: 'advanced',
    env: { ...process.env, ...env },
  })
  const ended = new Promise((resolve) => child.on('close', (code, signal) => resolve(signal ?? code)))
  const kill = () => (child.kill('SIGKILL'), ended)
  t.teardown(kill)
  const tell = (message) => child.send(message)
  const signal = (name) => child.kill(name)
  const stop = () => (signal('SIGSTOP'), until(() => stateOf(child.pid) === 'T'))
  return { ...listen(child, 'close', ended), pid: child.pid, tell, kill, signal, stop }
}

function stateOf(pid) {
  if (process.platform !== 'linux') return `${execFileSync('ps', ['-o', 'state=', '-p', `${pid}`])}`[0]
  return fs.readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ').at(-1)[0]
}

export function inWorker(t, run, args = []) {
  const worker = new Worker(RUNNER, { workerData: { source: String(run), args } })
  const ended = new Promise((resolve) => worker.on('exit', resolve))
  const kill = () => worker.terminate()
  t.teardown(kill)
  return { ...listen(worker, 'exit', ended), tell: (message) => worker.postMessage(message), kill }
}

function listen(child, endEvent, ended) {
  const messages = on(child, 'message', { close: [endEvent] })
  const next = async () => {
    const { value, done } = await messages.next()
    if (done) throw new Error(`the child ended early, with ${await ended}`)
    if (value[0].failure) throw new Error(`the child ended early, with ${await ended}: ${value[0].failure}`)
    return value[0]
  }
  return {
    ended,
    hear: async () => (await next()).message,
    /** What the function returned, once the child has also ended by itself, cleanly. */
    async result() {
      const { result } = await next()
      if ((await ended) !== 0) throw new Error(`the child ended with ${await ended}`)
      return result
    },
  }
}
