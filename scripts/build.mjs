// Brings a checkout to a built state: installs, builds the addon for release, and compiles the TypeScript.
// A step whose inputs have not changed is skipped, so `npm start` and `npm test` can always begin here.

import { spawnSync } from 'node:child_process'
import { createHash } from 'node:crypto'
import {
  chmodSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  rmSync,
  statSync,
  writeFileSync,
} from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'

process.chdir(fileURLToPath(new URL('..', import.meta.url)))

const QUIETLY = ['--no-audit', '--no-fund', '--loglevel=error']
// Overrules .npmrc.
const EVERYTHING = ['--workspaces', '--include-workspace-root']
const SQLITE = 'better-sqlite3@12.11.1'
// As npm's `prepare`, when npm has just installed, and only the package is wanted.
const isPackageOnly = process.argv.includes('--package-only') && existsSync(tool('napi'))

if (!isPackageOnly) {
  step('Installing', ['package-lock.json'], 'node_modules', () => {
    run('npm', 'ci', ...EVERYTHING, '--include=dev', '--ignore-scripts', ...QUIETLY)
  })
}

// A peer of the benchmarks. It needs its install script, which would slow or break every install from git.
if (process.argv.includes('--with-sqlite')) {
  step('Installing better-sqlite3', [], 'node_modules/better-sqlite3', () => {
    run('npm', 'install', SQLITE, '--workspaces=null', '--no-save', '--ignore-scripts', ...QUIETLY)
    run('npm', 'rebuild', 'better-sqlite3', '--ignore-scripts=false', ...QUIETLY)
  })
}

// The fuzzers keep their inputs in their crate, which is no part of the addon.
const crates = readdirSync('crates')
  .filter((name) => name !== 'fuzz')
  .toSorted()
  .map((name) => join('crates', name))
step('Building the addon', ['Cargo.toml', 'Cargo.lock', ...crates], 'generated', () => {
  const options = ['--release', '--platform', '--no-js', '--dts', 'binding.d.ts', '--output-dir', 'generated']
  run(tool('napi'), 'build', '--manifest-path', 'crates/binding/Cargo.toml', ...options)
})

const sources = [
  'tsconfig.json',
  'generated/binding.d.ts',
  'src',
  ...readdirSync('.').filter((name) => name.endsWith('.ts')),
]
step('Compiling the package', sources, 'dist', () => {
  compile('tsconfig.json', 'dist')
  chmodSync('dist/src/cli/main.js', 0o755)
})

if (!isPackageOnly) {
  step('Compiling the programs', [...sources, 'bench', 'examples'], 'build', () => {
    compile('tsconfig.programs.json', 'build')
  })
}

function step(title, inputs, outputFolder, action) {
  const stamp = join(outputFolder, '.inputs')
  const digest = digestOf(inputs)
  if (existsSync(stamp) && readFileSync(stamp, 'utf8') === digest) return
  console.error(`${title}…`)
  action()
  mkdirSync(outputFolder, { recursive: true })
  writeFileSync(stamp, digest)
}

function digestOf(paths) {
  const hash = createHash('sha256').update(`${process.platform} ${process.arch}`)
  for (const file of paths.flatMap(filesUnder)) hash.update(file).update(readFileSync(file))
  return hash.digest('hex')
}

function filesUnder(path) {
  if (!statSync(path).isDirectory()) return [path]
  return readdirSync(path)
    .toSorted()
    .flatMap((name) => filesUnder(join(path, name)))
}

function compile(project, outputFolder) {
  rmSync(outputFolder, { recursive: true, force: true })
  run(tool('tsc'), '--project', project)
}

function tool(name) {
  return join('node_modules', '.bin', name)
}

function run(command, ...args) {
  // Progress goes to stderr, so that a program's own output can be piped.
  const { status, error } = spawnSync(command, args, { stdio: ['ignore', 2, 2] })
  if (status === 0) return
  console.error(
    `${command} failed${error ? `: ${error.message}` : ''}. Building needs Node 20.19 and Rust 1.89, or later.`,
  )
  process.exit(status ?? 1)
}
