// jest loads the package in a new context for each file. A context that has finished must be freed.

import fs from 'node:fs'
import { join } from 'node:path'

import test from 'ava'

import { ROOT } from '../support/processes.mjs'
import { node, scratchProject } from '../support/programs.mjs'
import { scratchName } from '../support/scratch.mjs'

async function areFreed(t, sources) {
  const cwd = scratchProject(t, 'abstract-level', 'express-session')
  fs.copyFileSync(join(import.meta.dirname, 'settling.cjs'), join(cwd, 'settling.cjs'))
  fs.writeFileSync(join(cwd, 'package.json'), '{ "jest": { "transform": {}, "testTimeout": 60000 } }')
  for (const [index, source] of sources.entries()) fs.writeFileSync(join(cwd, `${index}.test.js`), source)
  const jest = ['--expose-gc', join(ROOT, 'node_modules/jest/bin/jest.js'), '--no-cache', '--runInBand']
  const { status, stderr } = await node([...jest, '--detectLeaks'], { cwd })
  t.is(status, 0, stderr)
}

test('a context that has awaited each kind of call is freed', (t) =>
  areFreed(t, [`test('all', () => require('./settling.cjs').awaitEachKind('a', '${scratchName(t)}'))`]))

test('a context that closes nothing is freed, and what it had open is then closed whole', (t) => {
  const source = `
    const { PathTree, SharedArena, SharedCache } = require('bytekeel')
    const name = '${scratchName(t)}'
    let open
    test('opens what the other file has left open', async () => {
      while (SharedArena.list().some((it) => it.name === name)) await new Promise(setImmediate)
      const tree = await PathTree.open('tree')
      const arena = SharedArena.create(name)
      open = [tree, arena, arena.view(arena.append('blob')), SharedCache.open(name)]
      expect([tree.size, open[3].increment('count')]).toEqual([require('fs').existsSync('ran') ? 1 : 0, 1])
      tree.put(__filename, '')
      require('fs').writeFileSync('ran', '')
    })`
  return areFreed(t, [source, source])
})

test('what is awaited settles, and what is viewed stays, though their copy of the package is dropped', async (t) => {
  const source = `
    const load = () => {
      for (const file in require.cache) delete require.cache[file]
      module.children.length = 0
      return require('bytekeel')
    }
    const viewIn = (arena) => arena.view(arena.append('viewed')).bytes
    const bytes = viewIn(load().SharedArena.heap())
    const watched = load().PathTree.openSync('tree').watch('').next()
    const tree = load().PathTree.openSync('tree')
    ;(async () => {
      for (let round = 0; round < 5; round++) await new Promise((resolve) => setTimeout(resolve, 1, gc()))
      tree.put('key', '')
      console.log(String(bytes), (await watched).value.keys[0])
    })()`
  const cwd = scratchProject(t)
  fs.writeFileSync(join(cwd, 'reload.js'), source)
  t.like(await node(['--expose-gc', 'reload.js'], { cwd }), { status: 0, stdout: 'viewed key\n' })
})
