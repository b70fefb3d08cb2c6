// The program behind `npm start`.

import { execFileSync } from 'node:child_process'
import fs from 'node:fs'
import { basename, dirname, join } from 'node:path'

import test from 'ava'
import { PathTree, SharedArena } from 'bytekeel'

import { KIB, MIB, patterned, until } from '../support/common.mjs'
import { linuxTest, namespaceTest, withSharedMemory } from '../support/processes.mjs'
import { example, node, onTerminal, started } from '../support/programs.mjs'
import { scratchFolder } from '../support/scratch.mjs'

const ARCHIVER = example('archiver/main.js')
/** Root reads any file, unless it gives up these capabilities. */
const UNPRIVILEGED =
  process.getuid() === 0 ? ['setpriv', '--bounding-set=-dac_override,-dac_read_search'] : []

function archive(args, options) {
  return node([ARCHIVER, ...args], options)
}

function folderWith(t, sizes) {
  const folder = scratchFolder(t)
  fs.mkdirSync(join(folder, 'inner'))
  for (const size of sizes) fs.writeFileSync(join(folder, 'inner', `${size}`), patterned(size, size))
  return folder
}

function filesIndexedIn(path) {
  if (!fs.existsSync(join(path, 'index/tree.meta'))) return 0
  const index = PathTree.openSync(join(path, 'index'), { readOnly: true })
  const { size } = index
  index.closeSync()
  return size
}

test('every file of a folder, named from where the command was typed, is archived, verified and sent', async (t) => {
  const [folder, TMPDIR] = [folderWith(t, [0, 1, 256 * KIB, 40 * MIB]), scratchFolder(t)]
  execFileSync('mkfifo', [join(folder, 'pipe')])
  fs.symlinkSync('.', join(folder, 'loop'))
  const { status, stdout, stderr } = await archive([basename(folder)], {
    env: { INIT_CWD: dirname(folder), TMPDIR },
  })
  t.deepEqual([status, stderr, fs.readdirSync(TMPDIR)], [0, '', []])
  t.regex(stdout, /^Archived 4 files, 42,205,185 bytes.*\n.*2 links or special files.*\n.*verified 4 files/)
  t.regex(
    stdout,
    /^Sent 4 files, 42,205,185 bytes.*All SHA-256 hashes match.\n\nbytekeel .* GB\/s.*\nchild\.send .* GB\/s/m,
  )
})

test('killed with its producers and run again, it resumes, and takes back the shared memory', async (t) => {
  const [folder, path] = [
    folderWith(
      t,
      Array.from({ length: 6000 }, (_, size) => size),
    ),
    scratchFolder(t),
  ]
  const others = new Set(SharedArena.list().map(({ name }) => name))
  let indexed = 0
  for (const isWholeGroup of [true, false, true]) {
    const archiver = started(t, [ARCHIVER, folder, path], { detached: true })
    await until(() => filesIndexedIn(path) > Math.min(indexed, 5999))
    process.kill(isWholeGroup ? -archiver.pid : archiver.pid, 'SIGKILL')
    await archiver.ended
    indexed = filesIndexedIn(path)
  }
  const abandoned = () =>
    SharedArena.list().filter(
      ({ name, inUse }) => /^bk[\da-f]{12}$/.test(name) && !inUse && !others.has(name),
    )
  t.is(abandoned().length, 1)
  const { status, stdout } = await archive([folder, path])
  t.regex(
    stdout.replaceAll(',', ''),
    new RegExp(
      `^Archived ${6000 - indexed} files.*\nAn earlier run had archived ${indexed} more.\n.*verified 6000 files`,
    ),
  )
  t.deepEqual([status, abandoned()], [0, []])
})

test('a second run takes only what changed, and fails on an index that names the wrong bytes', async (t) => {
  const folder = folderWith(t, [10, 20, 30])
  const path = join(folder, 'archive')
  await archive([folder, path])
  fs.writeFileSync(join(folder, 'inner/10'), 'ten others')
  t.regex(
    (await archive([folder, path])).stdout,
    /^Archived 1 file, 10 bytes.*\n.* 2 more.\n.*verified 3 files/,
  )
  const index = PathTree.openSync(join(path, 'index'), { valueEncoding: 'json' })
  index.put('inner/20', { ...index.get('inner/20'), addresses: index.get('inner/30').addresses })
  index.closeSync()
  const { status, stderr } = await archive([folder, path])
  t.is(status, 1)
  t.regex(stderr, /inner\/20' differs from the archive/)
})

linuxTest('unreadable files and folders are reported and skipped, and any name is read', async (t) => {
  const folder = folderWith(t, [5])
  fs.writeFileSync(Buffer.concat([Buffer.from(`${folder}/`), Buffer.of(0xff)]), 'odd')
  fs.writeFileSync(join(folder, 'secret\x1b'), 'x', { mode: 0 })
  fs.mkdirSync(join(folder, 'locked'), { mode: 0 })
  t.teardown(() => fs.rmdirSync(join(folder, 'locked')))
  const { status, stdout, stderr } = await archive([folder], { prefix: UNPRIVILEGED })
  t.is(status, 0)
  t.regex(stderr, /^Skipped .*locked': EACCES\nSkipped .*secret\\x1B': EACCES\n$/)
  t.regex(stdout, /^Archived 2 files, 8 bytes.*\nSkipped 2 unreadable/)
})

namespaceTest('--mount')('a file larger than all shared memory goes in parts', async (t) => {
  const { status, stdout } = await archive([folderWith(t, [20 * MIB])], {
    prefix: withSharedMemory('size=8m'),
  })
  t.is(status, 0)
  t.regex(stdout, /^Archived 1 file, 20,971,520 bytes.*\n.*verified 1 file/)
})

linuxTest('progress shows on a terminal', async (t) => {
  t.regex(await onTerminal(ARCHIVER, folderWith(t, [1, 2])), /2 of 2 files/)
})

test('an empty folder is no failure, and a missing one is', async (t) => {
  const folder = scratchFolder(t)
  t.regex((await archive([folder])).stdout, /^Archived 0 files, 0 bytes.*\n.*verified 0 files.*\n$/)
  const { status, stderr } = await archive([join(folder, 'missing')])
  t.is(status, 2)
  t.regex(stderr, /missing': ENOENT\nUsage/)
})
