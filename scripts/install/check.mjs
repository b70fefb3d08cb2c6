// Installs the built package in each way that users do, outside the checkout, and proves that it works there.
// Usage: npm run test:install

import assert from 'node:assert/strict'
import { execFile } from 'node:child_process'
import { copyFileSync, existsSync, mkdirSync, mkdtempSync, rmSync, symlinkSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { delimiter, join } from 'node:path'
import { promisify } from 'node:util'

import { pack, ROOT } from '../pack.mjs'
import { serve } from './registry.mjs'

const scratch = mkdtempSync(join(tmpdir(), 'bytekeel-install-'))
process.on('exit', () => rmSync(scratch, { recursive: true }))

const tool = (name) => join(ROOT, 'node_modules/.bin', name)
const packages = pack(scratch)
const { tarball } = packages.at(-1)
const registry = await serve(packages)
/** Nothing of the npm that runs this script, of its settings, or of Rust. */
const bareMachine = {
  PATH: folderOfOnly('node', 'npm', 'sh', 'sed', 'dirname', 'uname'),
  HOME: scratch,
  npm_config_registry: registry,
}

await check('publint and attw', async () => {
  await run(tool('publint'), ['--strict', tarball])
  await run(tool('attw'), [tarball])
})

for (const [manager, ...args] of [
  ['npm', 'install'],
  [tool('pnpm'), 'add'],
]) {
  await check(`${manager.replace(/.*\//, '')}, with no scripts and no Rust`, async (cwd) => {
    await run(manager, [...args, 'bytekeel', '--ignore-scripts'], { cwd, env: bareMachine })
    assert.match(await prove(cwd), /node_modules\/bytekeel-(linux|darwin)-[^/]+\/bytekeel\..*\.node$/)
  })
}

await check('npm, from git', async (cwd) => {
  // A repository of the files as they are now, committed or not.
  const repository = join(scratch, 'bytekeel.git')
  const git = (...args) =>
    run('git', [
      `--git-dir=${repository}`,
      `--work-tree=${ROOT}`,
      '-c',
      'user.name=ci',
      '-c',
      'user.email=',
      ...args,
    ])
  await run('git', ['init', '--bare', repository])
  await git('add', '--all')
  await git('commit', '--no-gpg-sign', '--message=Check the install')
  // The crates that it depends on need not be compiled again.
  const env = { CARGO_TARGET_DIR: join(ROOT, 'target'), ...process.env }
  await run('npm', ['install', `git+file://${repository}`, '--no-audit', '--prefer-offline'], { cwd, env })
  assert.match(await prove(cwd), /node_modules\/bytekeel\/generated\/bytekeel\..*\.node$/)
})

/** From strict TypeScript, as ESM and as CommonJS; and by the command. Returns the binary that was loaded. */
async function prove(cwd) {
  const sources = ['proof.mts', 'proof.cts']
  for (const source of sources) copyFileSync(join(import.meta.dirname, 'proof.mts'), join(cwd, source))
  const types = ['--typeRoots', join(ROOT, 'node_modules/@types'), '--types', 'node']
  await run(
    tool('tsc'),
    ['--strict', '--module', 'node16', '--target', 'es2022', '--lib', 'es2022', ...types, ...sources],
    { cwd },
  )
  const options = { cwd, env: bareMachine }
  for (const program of ['proof.mjs', 'proof.cjs'])
    assert.equal(await run('node', [program], options), 'proved\n')
  return JSON.parse(await run('node_modules/.bin/bytekeel', ['doctor', '--json'], options)).findings[0].found
}

async function check(title, work) {
  const [cwd, started] = [mkdtempSync(join(scratch, 'project-')), Date.now()]
  writeFileSync(join(cwd, 'package.json'), '{ "private": true }')
  await work(cwd)
  console.log(`ok  ${title} (${Math.round((Date.now() - started) / 1e3)} s)`)
}

async function run(command, args, options) {
  return (await promisify(execFile)(command, args, { maxBuffer: Infinity, timeout: 600_000, ...options }))
    .stdout
}

function folderOfOnly(...programs) {
  const folder = join(scratch, 'bin')
  mkdirSync(folder)
  for (const program of programs) {
    const found = process.env.PATH.split(delimiter)
      .map((entry) => join(entry, program))
      .find(existsSync)
    symlinkSync(program === 'node' ? process.execPath : found, join(folder, program))
  }
  return folder
}
