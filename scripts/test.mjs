// Builds, and runs the Node tests and then the Rust tests. Usage: npm test [-- ARGUMENT FOR AVA...]

import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { join } from 'node:path'

process.chdir(join(import.meta.dirname, '..'))

const CRATES = ['--workspace', '--exclude=bytekeel-binding']
/** The paths that macOS takes, in the tests that touch the system. Those are short, and not worth optimising. */
const PORTABLE = [
  '--exclude=bytekeel-fuzz',
  ...['io', 'ring', 'art', 'bstack', 'arena', 'cache'].map(
    (name) => `--config=profile.test.package.bytekeel-${name}.opt-level=0`,
  ),
  '--features=bytekeel-arena/portable,bytekeel-io/portable',
  ...['against_a_model', 'threads', 'real_files', 'log', 'oracle', 'formats'].map((name) => `--test=${name}`),
]
const RUST_TESTS = [CRATES, [...CRATES, ...PORTABLE]]

// The build and the Node tests leave a core idle for much of their time.
const compiling = compileRustTests()
const outcomes = [await passes(process.execPath, 'scripts/build.mjs')]
if (outcomes[0]) outcomes.push(await passes('node_modules/.bin/ava', ...process.argv.slice(2)))
if (await compiling) for (const args of RUST_TESTS) outcomes.push(await passes('cargo', 'test', ...args))

const hasPassed = (await compiling) && outcomes.every(Boolean)
console.log(hasPassed ? 'All the Node and Rust tests passed.' : 'Something above failed.')
process.exitCode = hasPassed ? 0 : 1

async function compileRustTests() {
  for (const args of RUST_TESTS)
    if (!(await passes('nice', '-n19', 'cargo', 'test', '--quiet', '--no-run', ...args))) return false
  return true
}

async function passes(command, ...args) {
  return (await once(spawn(command, args, { stdio: 'inherit' }), 'exit'))[0] === 0
}
