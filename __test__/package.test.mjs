// The package as a user gets it.

import { spawnSync } from 'node:child_process'
import fs from 'node:fs'
import { createRequire } from 'node:module'
import { join } from 'node:path'

import test from 'ava'
import * as imported from 'bytekeel'

import { ROOT } from './support/processes.mjs'
import { node, scratchProject } from './support/programs.mjs'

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
    'SharedCache',
  ])
  for (const name of Object.keys(required)) t.is(imported[name], required[name])
})

test('the types serve a strict project, from both kinds of module', (t) => {
  const folder = scratchProject(t, 'abstract-level')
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
    PathTree.openSync('t', { valueEncoding: 'utf8' }).put('k', 7)
    import { BytekeelLevel } from 'bytekeel/level'
    const level = new BytekeelLevel<string, number>('l', { valueEncoding: 'json', cacheSize: 8 })
    export const done: Promise<unknown>[] = [level.put('k', 1, { sync: true }), level.batch([{ type: 'del', key: 'k' }], { sync: true }), level.batch().write({ sync: true })]
    export const entries: Promise<[string, string][]> = level.sublevel('s').iterator().all()`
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

test('a binary that is missing, broken, of another version or for no such platform has its way out', async (t) => {
  const cwd = scratchProject(t)
  const binary = fs.readdirSync(join(ROOT, 'generated')).find((name) => name.endsWith('.node'))
  const platformPackage = join(cwd, 'node_modules', binary.replace('.node', '').replace('.', '-'))
  const failure = async (before = '') => {
    const { stdout } = await node(
      [
        '-e',
        `${before}; try { require('bytekeel') } catch (error) { console.log(error.code, error.message) }`,
      ],
      { cwd },
    )
    return stdout
  }
  t.regex(
    await failure("Object.defineProperty(process, 'platform', { value: 'win32' })"),
    /^ERR_UNSUPPORTED_PLATFORM .* no binary for win32-.*WSL/,
  )
  fs.writeFileSync(join(cwd, 'node_modules/bytekeel/generated', binary), 'not a binary')
  t.regex(await failure(), /^ERR_UNSUPPORTED_PLATFORM .*\.node.*Install the package/s)
  fs.rmSync(join(cwd, 'node_modules/bytekeel/generated'), { recursive: true })
  t.regex(
    await failure(),
    /^ERR_UNSUPPORTED_PLATFORM .*it is missing. Install the package bytekeel-.*--omit=optional/,
  )
  fs.mkdirSync(platformPackage)
  fs.writeFileSync(join(platformPackage, 'package.json'), '{ "version": "0.0.1" }')
  t.regex(await failure(), /^ERR_UNSUPPORTED_PLATFORM .*it is of version 0.0.1. Install/)
})
