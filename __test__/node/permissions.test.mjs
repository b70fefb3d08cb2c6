// Node's permission model.

import fs from 'node:fs'
import { join } from 'node:path'

import test from 'ava'
import { PathTree } from 'bytekeel'

import { node, scratchProject } from '../support/programs.mjs'
import { scratchFolder } from '../support/scratch.mjs'

const MODEL = process.allowedNodeEnvironmentFlags.has('--permission')
  ? '--permission'
  : '--experimental-permission'

async function outputOf(t, flags, source) {
  const cwd = fs.realpathSync(scratchProject(t))
  for (const name of [
    'abstract-level',
    'level-supports',
    'level-transcoder',
    'module-error',
    'maybe-combine-errors',
  ])
    fs.cpSync(new URL(`../../node_modules/${name}`, import.meta.url), join(cwd, 'node_modules', name), {
      recursive: true,
    })
  fs.writeFileSync(join(cwd, 'main.js'), source)
  const { stdout, stderr } = await node([MODEL, `--allow-fs-read=${cwd}`, ...flags, join(cwd, 'main.js')])
  return stdout || stderr
}

test('without --allow-addons, the error says to give it', async (t) => {
  const source = "try { require('bytekeel') } catch (error) { console.log(error.code, error.message) }"
  t.regex(await outputOf(t, [], source), /^ERR_UNSUPPORTED_PLATFORM .*--allow-addons/)
})

test('with it, the paths that Node would forbid are refused and left alone', async (t) => {
  const [free, readable, hidden] = [1, 2, 3].map(() => fs.realpathSync(scratchFolder(t)))
  for (const folder of [readable, hidden]) PathTree.openSync(join(folder, 'tree')).closeSync()
  const work = async (folders) => {
    const { AppendLog, BlobStore, BStack, PathTree: Tree, SharedArena } = require('bytekeel')
    const { BytekeelLevel } = require('bytekeel/level')
    const own = Tree.openSync(`${folders[0]}/own`)
    const calls = {
      write: [
        (at) => AppendLog.open(`${at}/log`),
        (at) => BlobStore.openSync(`${at}/blobs`),
        (at) => BStack.openSync(`${at}/stack`),
        (at) => Tree.openSync(`${at}/tree`).closeSync(),
        (at) => own.backup(`${at}/backup`),
        (at) => new BytekeelLevel(`${at}/level`).open().catch((error) => Promise.reject(error.cause)),
        (at) => BytekeelLevel.repair(`${at}/tree`),
        (at) => BytekeelLevel.destroy(`${at}/backup`),
      ],
      read: [(at) => Tree.openSync(`${at}/tree`, { readOnly: true })],
    }
    const outcomes = { arena: SharedArena.heap().append('abc').size, write: [], read: [] }
    for (const [use, list] of Object.entries(calls)) {
      for (const folder of folders) {
        const codes = new Set()
        for (const call of list)
          codes.add(
            await (async () => call(folder))().then(
              () => 'done',
              ({ code }) => code,
            ),
          )
        outcomes[use].push([...codes].join())
      }
    }
    console.log(JSON.stringify(outcomes))
  }
  const flags = [
    '--allow-addons',
    `--allow-fs-read=${free}`,
    `--allow-fs-write=${free}`,
    `--allow-fs-read=${readable}`,
  ]
  const output = await outputOf(t, flags, `(${work})(${JSON.stringify([free, readable, hidden])})`)
  const denied = 'ERR_ACCESS_DENIED'
  t.is(
    output.trim(),
    JSON.stringify({ arena: 3, write: ['done', denied, denied], read: ['done', 'done', denied] }),
  )
  for (const folder of [readable, hidden]) t.deepEqual(fs.readdirSync(folder), ['tree'])
})
