// The command line and the examples, run as a user runs them.

import { execFile, spawn } from 'node:child_process'
import { once } from 'node:events'
import fs from 'node:fs'
import { dirname, join } from 'node:path'
import { createInterface } from 'node:readline'

import { IS_EMULATED, ROOT } from './processes.mjs'
import { scratchFolder } from './scratch.mjs'

const TIMEOUT_MS = IS_EMULATED ? 600_000 : 100_000
export const COMMAND = join(ROOT, 'dist/src/cli/main.js')

export function example(name) {
  return join(ROOT, 'build/examples', name)
}

/** Never rejects: a failure shows in `status`. */
export function run(words, { prefix = [], env, ...options } = {}) {
  const [command, ...args] = [...prefix, ...words.map(String)]
  const settings = { env: { ...process.env, ...env }, maxBuffer: Infinity, timeout: TIMEOUT_MS, ...options }
  return new Promise((resolve) => {
    execFile(command, args, settings, (error, stdout, stderr) =>
      resolve({ status: error?.code ?? error?.signal ?? 0, stdout, stderr }),
    )
  })
}

export function node(args, options) {
  return run([process.execPath, ...args], options)
}

export function bytekeel(...args) {
  return node([COMMAND, ...args])
}

/** The exit code, and each line of `--json`. */
export async function reported(...args) {
  const { status, stdout } = await bytekeel('--json', ...args)
  return [
    status,
    ...stdout
      .split('\n')
      .slice(0, -1)
      .map((line) => JSON.parse(line)),
  ]
}

/** All that a terminal would be sent. */
export async function onTerminal(...args) {
  const line = [process.execPath, ...args].map((word) => `'${word}'`).join(' ')
  return (await run(['script', '-qec', line, '/dev/null'])).stdout
}

/** A Node program that goes on until it is killed, or its test ends. */
export function started(t, args, options) {
  const child = spawn(process.execPath, args, { stdio: ['ignore', 'pipe', 'inherit'], ...options })
  const [ended, lines] = [once(child, 'close'), createInterface(child.stdout)[Symbol.asyncIterator]()]
  const kill = () => child.kill('SIGKILL') && ended
  t.teardown(kill)
  return { pid: child.pid, ended, kill, nextLine: async () => (await lines.next()).value }
}

/** A project outside the checkout, with a copy of what the package ships, and links to these others. */
export function scratchProject(t, ...others) {
  const folder = scratchFolder(t)
  for (const part of ['package.json', 'dist', 'generated'])
    fs.cpSync(join(ROOT, part), join(folder, 'node_modules/bytekeel', part), { recursive: true })
  for (const name of others) {
    fs.mkdirSync(dirname(join(folder, 'node_modules', name)), { recursive: true })
    fs.symlinkSync(join(ROOT, 'node_modules', name), join(folder, 'node_modules', name))
  }
  return folder
}
