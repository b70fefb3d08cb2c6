// The program behind `npm start`.

import { execFileSync, spawnSync } from 'node:child_process'
import fs from 'node:fs'
import { basename, dirname, join } from 'node:path'

import test from 'ava'

import { KIB, MIB, patterned } from './support/common.mjs'
import { linuxTest, namespaceTest, ROOT, withSharedMemory } from './support/processes.mjs'
import { scratchFolder } from './support/scratch.mjs'

/** Root reads any file, unless it gives up these capabilities. */
const UNPRIVILEGED =
  process.getuid() === 0 ? ['setpriv', '--bounding-set=-dac_override,-dac_read_search'] : []

function transfer(args, { prefix = [], env } = {}) {
  const [command, ...rest] = [
    ...prefix,
    process.execPath,
    join(ROOT, 'build/examples/transfer/main.js'),
    ...args,
  ]
  return spawnSync(command, rest, { encoding: 'utf8', env: { ...process.env, ...env } })
}

function folderWith(t, sizes) {
  const folder = scratchFolder(t)
  fs.mkdirSync(join(folder, 'inner'))
  for (const size of sizes) fs.writeFileSync(join(folder, 'inner', `${size}`), patterned(size, size))
  return folder
}

test('every file of a folder, named from where the command was typed, arrives by both routes', (t) => {
  const folder = folderWith(t, [0, 1, 256 * KIB, 40 * MIB])
  execFileSync('mkfifo', [join(folder, 'pipe')])
  fs.symlinkSync('.', join(folder, 'loop'))
  const { status, stdout, stderr } = transfer([basename(folder)], { env: { INIT_CWD: dirname(folder) } })
  t.deepEqual([status, stderr], [0, ''])
  t.regex(stdout, /^Sent 4 files, 42,205,185 bytes.*\n.*2 links or special files.*\nAll SHA-256 hashes match/)
  t.regex(stdout, /^bytekeel .* GB\/s.*\nchild\.send .* GB\/s/m)
})

linuxTest('unreadable files and folders are reported and skipped, and any name is read', (t) => {
  const folder = folderWith(t, [5])
  fs.writeFileSync(Buffer.concat([Buffer.from(`${folder}/`), Buffer.of(0xff)]), 'odd')
  fs.writeFileSync(join(folder, 'secret\x1b'), 'x', { mode: 0 })
  fs.mkdirSync(join(folder, 'locked'), { mode: 0 })
  t.teardown(() => fs.rmdirSync(join(folder, 'locked')))
  const { status, stdout, stderr } = transfer([folder], { prefix: UNPRIVILEGED })
  t.is(status, 0)
  t.regex(stderr, /^Skipped .*locked': EACCES\nSkipped .*secret\\x1B': EACCES\n$/)
  t.regex(stdout, /^Sent 2 files, 8 bytes.*\nSkipped 2 unreadable/)
})

namespaceTest('--mount')('a file larger than all shared memory is sent in parts', (t) => {
  const { status, stdout } = transfer([folderWith(t, [20 * MIB])], { prefix: withSharedMemory('size=8m') })
  t.is(status, 0)
  t.regex(stdout, /^Sent 1 files, 20,971,520 bytes.*\nAll SHA-256 hashes match/)
})

linuxTest('progress shows on a terminal', (t) => {
  const command = `"${process.execPath}" build/examples/transfer/main.js "${folderWith(t, [1, 2])}"`
  t.regex(
    execFileSync('script', ['-qec', command, '/dev/null'], { cwd: ROOT, encoding: 'utf8' }),
    /2 of 2 files/,
  )
})

test('an empty folder is no failure, and a missing one is', (t) => {
  const folder = scratchFolder(t)
  t.regex(transfer([folder]).stdout, /^Sent 0 files, 0 bytes.*\n$/)
  const { status, stderr } = transfer([join(folder, 'missing')])
  t.is(status, 2)
  t.regex(stderr, /missing': ENOENT\nUsage/)
})
