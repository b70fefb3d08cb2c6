// The package as a user gets it.

import { execFile, execFileSync, spawnSync } from 'node:child_process'
import fs from 'node:fs'
import { createRequire } from 'node:module'
import { join } from 'node:path'
import { promisify } from 'node:util'

import test from 'ava'
import * as imported from 'bytekeel'

import { ROOT } from './support/processes.mjs'
import { scratchFolder, scratchName } from './support/scratch.mjs'

/** A project outside the checkout, with the packed package installed and install scripts off. */
function project(t) {
  const folder = scratchFolder(t)
  const npm = (cwd, ...args) =>
    execFileSync('npm', [...args, '--ignore-scripts', '--silent'], { cwd }).toString()
  const tarball = npm(ROOT, 'pack', '--pack-destination', folder).trim()
  fs.writeFileSync(join(folder, 'package.json'), '{}')
  npm(folder, 'install', '--offline', '--no-audit', `./${tarball}`)
  return folder
}

test('import and require give the same classes, and nothing else', (t) => {
  const required = createRequire(import.meta.url)('bytekeel')
  t.deepEqual(Object.keys(required).toSorted(), [
    'AppendLog',
    'BStack',
    'BlobStore',
    'BytekeelError',
    'Handle',
    'PathTree',
    'SharedArena',
  ])
  for (const name of Object.keys(required)) t.is(imported[name], required[name])
})

test("the README's programs work, installed without scripts", async (t) => {
  const [folder, name] = [project(t), scratchName(t)]
  const programs = fs
    .readFileSync(join(ROOT, 'README.md'), 'utf8')
    .matchAll(/```js\n\/\/ (\w+\.mjs)\n(.*?)```/gs)
  for (const [, file, source] of programs)
    fs.writeFileSync(join(folder, file), source.replace("'demo'", `'${name}'`))
  const run = (file) => promisify(execFile)(process.execPath, [file], { cwd: folder, timeout: 30_000 })
  await run('producer.mjs')
  t.is((await run('consumer.mjs')).stdout, 'one\ntwo\nthree\n')
  t.regex((await run('journal.mjs')).stdout, /^staged.*\ndurable.*\n$/)
})

test('the types serve a strict project, from both kinds of module', (t) => {
  const folder = project(t)
  const source = `
    import { type Channel, Handle, PathTree, SharedArena } from 'bytekeel'
    using arena = SharedArena.heap(SharedArena.presets.performance)
    export const channel: Channel = arena.channel('c')
    export const size: number = arena.resolve(Handle.from('x'))?.length ?? 0
    export const wrong: string = arena.append('x').size
    export const plain: [string, Buffer][] = [...PathTree.openSync('t').entries()]
    export const flipped: [Buffer, string][] = [...PathTree.openSync('t', { valueEncoding: 'utf8', keyEncoding: 'buffer' }).entries()]
    export const named: number | undefined = PathTree.openSync<{ size: number }>('t', { valueEncoding: 'json' }).get('k')?.size
    PathTree.openSync('t').put('k', 'any bytes')
    PathTree.openSync('t', { valueEncoding: 'utf8' }).put('k', 7)`
  for (const file of ['a.mts', 'b.cts']) fs.writeFileSync(join(folder, file), source)
  const types = ['--typeRoots', join(ROOT, 'node_modules/@types'), '--types', 'node']
  const args = [
    '--strict',
    '--noEmit',
    '--module',
    'node16',
    '--target',
    'es2022',
    ...types,
    'a.mts',
    'b.cts',
  ]
  const { stdout } = spawnSync(join(ROOT, 'node_modules/.bin/tsc'), args, { cwd: folder, encoding: 'utf8' })
  t.deepEqual(
    stdout.match(/^\S+ error \w+/gm),
    ['a.mts', 'b.cts'].flatMap((file) => [`${file}(6,18): error TS2322`, `${file}(11,64): error TS2345`]),
  )
})

test('a missing binary is ERR_UNSUPPORTED_PLATFORM, with the way out', (t) => {
  const folder = project(t)
  fs.rmSync(join(folder, 'node_modules/bytekeel/generated'), { recursive: true })
  const { stderr } = spawnSync(process.execPath, ['-e', 'require("bytekeel")'], {
    cwd: folder,
    encoding: 'utf8',
  })
  t.regex(stderr, /install the package bytekeel-.*ERR_UNSUPPORTED_PLATFORM/s)
})
