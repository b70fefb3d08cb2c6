// The small C programs beside this file, built for one test.

import { execFileSync } from 'node:child_process'
import { join } from 'node:path'

import { inProcess } from './processes.mjs'
import { scratchFolder } from './scratch.mjs'

export function compiled(t, name, ...flags) {
  // A library has to be of Node's own platform.
  const compiler = (flags.includes('-shared') && process.env.TEST_CC) || 'cc'
  const output = join(scratchFolder(t), name)
  execFileSync(compiler, ['-o', output, join(import.meta.dirname, `${name}.c`), ...flags])
  return output
}

/** Options for inProcess that load a library into the child first. */
export function preloading(t, name, env) {
  return { env: { LD_PRELOAD: compiled(t, name, '-shared', '-fPIC', '-ldl'), ...env } }
}

/** Runs the function in a child that can call setFault, with a fresh folder as its first argument. */
export function onFaultyDisk(t, run, ...args) {
  const options = preloading(t, 'faulty-disk', { FAULTS: scratchFolder(t) })
  return inProcess(t, run, [scratchFolder(t), ...args], options).result()
}
