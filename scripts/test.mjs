// Builds, and runs the Node tests and the Rust unit tests. What is slower is left to the soak.
// Usage: npm test [-- ARGUMENT FOR AVA...]

import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { join } from 'node:path'

process.chdir(join(import.meta.dirname, '..'))

const RUST_TESTS = ['test', '--workspace', '--exclude=bytekeel-binding', '--lib', '--quiet']
const NODE_TESTS = ['__test__/*.test.mjs', '__test__/!(soak)/*.test.mjs']

// The build and the Node tests leave a core idle for much of their time.
const compiling = passes('nice', '-n19', 'cargo', ...RUST_TESTS, '--no-run')
const avaArgs = process.argv.length > 2 ? process.argv.slice(2) : NODE_TESTS
const failed = []
if (!(await passes(process.execPath, 'scripts/build.mjs'))) failed.push('the build')
else if (!(await passes('node_modules/.bin/ava', ...avaArgs))) failed.push('the Node tests')
if (!(await compiling) || !(await passes('cargo', ...RUST_TESTS))) failed.push('the Rust tests')

console.log(failed.length === 0 ? 'All the Node and Rust tests passed.' : `Failed: ${failed.join(', and ')}.`)
process.exitCode = failed.length === 0 ? 0 : 1

async function passes(command, ...args) {
  return (await once(spawn(command, args, { stdio: 'inherit' }), 'exit'))[0] === 0
}
