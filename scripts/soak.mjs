// Runs the soak: the tests in __test__/soak, the slow Rust tests and, in the long form, more seeds of the simulations.
// Usage: npm run soak [-- [--long] [--seed NUMBER] [PART...]]

import { spawnSync } from 'node:child_process'
import { readdirSync } from 'node:fs'
import { join } from 'node:path'
import { parseArgs } from 'node:util'

process.chdir(join(import.meta.dirname, '..'))

const SIMULATED = 'power-cuts'
const POWER_CUTS = 100_000
const SIMULATIONS = [
  ['bytekeel-ring', 'crashes'],
  ['bytekeel-ring', 'sharing'],
  ['bytekeel-bstack', 'crashes'],
  ['bytekeel-art', 'crashes'],
  ['bytekeel-art', 'tree'],
]
const RUST = 'rust'
const CRATES = ['--quiet', '--workspace', '--exclude=bytekeel-binding']
/** The paths that macOS takes, in the tests that touch the system. Those are short, and not worth optimising. */
const PORTABLE = [
  '--exclude=bytekeel-fuzz',
  ...['io', 'ring', 'art', 'bstack', 'arena', 'cache'].map(
    (name) => `--config=profile.test.package.bytekeel-${name}.opt-level=0`,
  ),
  '--features=bytekeel-arena/portable,bytekeel-io/portable',
  ...['against_a_model', 'threads', 'real_files', 'log', 'oracle', 'formats'].map((name) => `--test=${name}`),
]
const NODE_PARTS = readdirSync('__test__/soak').map((file) => file.replace('.test.mjs', ''))
const PARTS = [...NODE_PARTS, RUST, SIMULATED]

const options = { long: { type: 'boolean' }, seed: { type: 'string', default: '1' } }
const { values, positionals } = parseArgs({ options, allowPositionals: true, strict: false })
// The part `rust` has the short form of the simulations.
const parts = positionals.length > 0 ? positionals : PARTS.filter((part) => values.long || part !== SIMULATED)
if (
  !parts.every((part) => PARTS.includes(part)) ||
  !/^\d{1,6}$/.test(values.seed) ||
  Object.keys(values).some((name) => !(name in options))
) {
  console.error(
    `Usage: npm run soak [-- [--long] [--seed NUMBER] [PART...]]\nThe parts are ${PARTS.join(', ')}.`,
  )
  process.exit(2)
}

const env = {
  ...process.env,
  SOAK_SEED: values.seed,
  ...(values.long && { SOAK_LONG: '1', SIM_RUNS: `${POWER_CUTS}` }),
}
const files = parts
  .filter((part) => NODE_PARTS.includes(part))
  .map((part) => `__test__/soak/${part}.test.mjs`)
// A part that shows no sign of life for so long has hung.
if (files.length > 0) run('node_modules/.bin/ava', '--timeout=20m', ...files)
if (parts.includes(RUST)) {
  run('cargo', 'test', ...CRATES, '--lib', '--', '--ignored')
  run('cargo', 'test', ...CRATES, '--test=*')
  run('cargo', 'test', ...CRATES, '--doc')
  run('cargo', 'test', ...CRATES, ...PORTABLE)
}
if (parts.includes(SIMULATED)) {
  for (const [crate, test] of SIMULATIONS)
    run(
      'cargo',
      'test',
      '--quiet',
      '--profile=soak',
      '-p',
      crate,
      '--test',
      test,
      '--',
      '--nocapture',
      'a_power_cut_at_any_step',
      'that_was_put_survives_a_kill',
    )
}

function run(command, ...args) {
  const { status } = spawnSync(command, args, { stdio: 'inherit', env })
  if (status !== 0) process.exitCode = 1
}
