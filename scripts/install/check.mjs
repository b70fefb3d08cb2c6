// Installs the built package in each way that users do, outside the checkout, and proves that it works there.
// Usage: npm run test:install

import assert from 'node:assert/strict'
import { execFile } from 'node:child_process'
import {
  copyFileSync,
  existsSync,
  mkdirSync,
  mkdtempSync,
  readFileSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs'
import { tmpdir } from 'node:os'
import { delimiter, join } from 'node:path'
import { promisify } from 'node:util'

import { pack, ROOT } from '../pack.mjs'
import { nodeFolder, npmPackage } from '../platforms/tools.mjs'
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

const gitUrl = await commitWorkingFiles()
const npmOf = (version) => join(npmPackage(`npm@${version}`), 'bin/npm-cli.js')
/** The commands are those of docs/installing.md. npm 12 needs a later Node than the package does. */
const MANAGERS = {
  'npm 10': { program: npmOf(10), add: ['install'], allowGit: ['--allow-git=root'] },
  'npm 11': { program: npmOf(11), add: ['install'], allowGit: ['--allow-git=root'] },
  'npm 12': { program: npmOf(12), add: ['install'], allowGit: ['--allow-git=root'], node: 24 },
  pnpm: { program: tool('pnpm'), add: ['add'], allowGit: [`--allow-build=bytekeel@${gitUrl}`] },
}

for (const [name, { program, add, allowGit, node }] of Object.entries(MANAGERS)) {
  // The manager's own children must find the same manager.
  const bin = mkdtempSync(join(scratch, 'bin-'))
  const command = name.split(' ')[0]
  symlinkSync(program, join(bin, command))
  if (node) symlinkSync(join(nodeFolder(node), 'node'), join(bin, 'node'))
  const install = (args, cwd, env) =>
    run(command, [...add, ...args], { cwd, env: { ...env, PATH: bin + delimiter + env.PATH } })

  await check(`${name}, with no scripts and no Rust`, async (cwd) => {
    await install(['bytekeel', '--ignore-scripts'], cwd, bareMachine)
    assert.match(await prove(cwd), /node_modules\/bytekeel-(linux|darwin)-[^/]+\/bytekeel\..*\.node$/)
  })

  await check(`${name}, from git`, async (cwd) => {
    await install([...allowGit, gitUrl], cwd, quickBuild())
    assert.match(await prove(cwd), /node_modules\/bytekeel\/generated\/bytekeel\..*\.node$/)
  })
}

/** The URL of a commit of the files as they are now, committed or not. Its build fails if it has fetched a peer or a linter. */
async function commitWorkingFiles() {
  const [bare, clone] = [join(scratch, 'files.git'), join(scratch, 'bytekeel')]
  const identity = ['-c', 'user.name=ci', '-c', 'user.email=']
  const commit = async (...place) => {
    await run('git', [...place, 'add', '--all'])
    await run('git', [...place, ...identity, 'commit', '--no-gpg-sign', '--message=Check the install'])
  }
  await run('git', ['init', '--bare', bare])
  await commit(`--git-dir=${bare}`, `--work-tree=${ROOT}`)
  await run('git', ['clone', bare, clone])
  const guard = `for (const name of ['lmdb', 'oxlint', 'ava']) if (existsSync(join('node_modules', name))) throw name\n`
  // Each install has a fresh checkout. Cargo goes by the files' times, so this lets it compile them only for the first.
  const sameTimes = `for (const file of filesUnder('crates')) (await import('node:fs')).utimesSync(file, ...Array(2).fill(${Date.now() / 1e3}))\n`
  const build = join(clone, 'scripts/build.mjs')
  writeFileSync(
    build,
    readFileSync(build, 'utf8').replace(/^step\('Building the addon'/m, `${sameTimes}$&`) + guard,
  )
  await commit('-C', clone)
  return `git+file://${clone}#${(await run('git', ['-C', clone, 'rev-parse', 'HEAD'])).trim()}`
}

/** Without optimisation, and with the crates that it depends on compiled once for all the managers. */
function quickBuild() {
  const own = Object.entries(process.env).filter(([name]) => !/^npm_(?!config_(registry|cafile)$)/.test(name))
  return {
    ...Object.fromEntries(own),
    CARGO_TARGET_DIR: join(ROOT, 'target/install-check'),
    CARGO_PROFILE_RELEASE_OPT_LEVEL: '0',
    CARGO_PROFILE_RELEASE_LTO: 'off',
    CARGO_PROFILE_RELEASE_CODEGEN_UNITS: '16',
  }
}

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
  await proveAdapters(cwd)
  for (const program of ['proof.mjs', 'proof.cjs'])
    assert.equal(await run('node', [program], options), 'proved\n')
  return JSON.parse(await run('node_modules/.bin/bytekeel', ['doctor', '--json'], options)).findings[0].found
}

/** Their frameworks are the checkout's own. */
async function proveAdapters(cwd) {
  const env = { ...bareMachine, NODE_PATH: join(ROOT, 'node_modules') }
  copyFileSync(join(import.meta.dirname, 'adapters.mjs'), join(cwd, 'adapters.mjs'))
  assert.equal(await run('node', ['adapters.mjs'], { cwd, env }), 'proved\n')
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
