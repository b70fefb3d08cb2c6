// jest loads the package in a new context for each file. A context that has finished must be freed.

import fs from 'node:fs'
import { join } from 'node:path'

import test from 'ava'

import { ROOT } from '../support/processes.mjs'
import { node, scratchProject } from '../support/programs.mjs'
import { scratchName } from '../support/scratch.mjs'

async function jestPasses(t, sources, ...flags) {
  const cwd = scratchProject(t, 'abstract-level', 'express-session')
  fs.copyFileSync(join(import.meta.dirname, 'settling.cjs'), join(cwd, 'settling.cjs'))
  fs.writeFileSync(join(cwd, 'package.json'), '{ "jest": { "transform": {}, "testTimeout": 60000 } }')
  for (const [index, source] of sources.entries()) fs.writeFileSync(join(cwd, `${index}.test.js`), source)
  const jest = ['--expose-gc', join(ROOT, 'node_modules/jest/bin/jest.js'), '--no-cache', '--runInBand']
  const { status, stderr } = await node([...jest, ...flags], { cwd })
  t.is(status, 0, stderr)
}

test('a context that has awaited each kind of call is freed', (t) =>
  jestPasses(
    t,
    [`test('all', () => require('./settling.cjs').awaitEachKind('a', '${scratchName(t)}'))`],
    '--detectLeaks',
  ))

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
  return jestPasses(t, [source, source], '--detectLeaks')
})

test('what is awaited settles, though its copy of the package has been dropped', (t) =>
  jestPasses(t, [
    `test('dropped', async () => {
      const name = '${scratchName(t)}'
      const received = require('bytekeel').SharedArena.create(name).channel('c').messages().next()
      jest.resetModules()
      for (let round = 0; round < 5; round++) await new Promise((resolve) => setTimeout(resolve, 1, gc()))
      await require('bytekeel').SharedArena.attach(name).channel('c').send('late')
      expect(String((await received).value)).toBe('late')
    })`,
  ]))
