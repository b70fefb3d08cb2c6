// The command as a whole: help, wrong uses, and `doctor`.

import fs from 'node:fs'
import { join } from 'node:path'

import test from 'ava'

import { compiled } from '../support/compiled.mjs'
import { namespaceTest, ROOT, withSharedMemory } from '../support/processes.mjs'
import { bytekeel, COMMAND, node, reported, scratchProject } from '../support/programs.mjs'
import { scratchFolder } from '../support/scratch.mjs'
import { uringTest } from '../support/uring.mjs'

const { version } = JSON.parse(fs.readFileSync(join(ROOT, 'package.json')))

test('--help names every command, or one, and --version the version', async (t) => {
  const { status, stdout } = await bytekeel('--help')
  t.is(status, 0)
  for (const name of ['doctor', 'ls', 'inspect', 'gc', 'verify', 'salvage', 'log cat', 'tree ls', 'tree get'])
    t.regex(stdout, new RegExp(`^  ${name} `, 'm'))
  t.notRegex((await bytekeel('log', 'cat', '-h')).stdout, /doctor/)
  t.is((await bytekeel('--version')).stdout, `${version}\n`)
  t.deepEqual(await reported('--version'), [0, { version }])
})

test('a wrong use exits with 2, and a failure with 1, each with one message and no output', async (t) => {
  const missing = join(scratchFolder(t), 'missing')
  const wrongUses = [
    [],
    ['frob'],
    ['ls', '--frob'],
    ['ls', 'extra'],
    ['verify'],
    ['gc', '--follow'],
    ['log', 'cat', '.', '--from', 'x'],
  ]
  for (const args of wrongUses) {
    const { status, stdout, stderr } = await bytekeel(...args)
    t.deepEqual([status, stdout], [2, ''], args.join(' '))
    t.regex(stderr, /^bytekeel: .*\nSee 'bytekeel --help'\.\n$/)
  }
  for (const args of [
    ['verify', missing],
    ['inspect', missing],
    ['tree', 'ls', missing],
    ['salvage', missing, `${missing}2`],
  ]) {
    const { status, stdout, stderr } = await bytekeel('--json', ...args)
    t.deepEqual([status, stdout, JSON.parse(stderr).error.code], [1, '', 'ERR_NOT_FOUND'])
  }
  t.false(fs.existsSync(missing))
})

test('doctor names the binary, and leaves nothing in the folder', async (t) => {
  const folder = scratchFolder(t)
  const [status, { findings }] = await reported('doctor', folder)
  t.is(status, 0)
  t.deepEqual(
    findings.map(({ check }) => check),
    [
      'binary',
      'shared memory',
      ...(process.platform === 'linux' ? ['memory limits'] : []),
      'folder',
      'io_uring',
      'direct I/O',
    ],
  )
  t.true(findings[0].found.endsWith('.node') && fs.existsSync(findings[0].found))
  t.deepEqual(fs.readdirSync(folder), [])
  t.like(await bytekeel('doctor', join(folder, 'missing')), { status: 1 })
})

uringTest('doctor says that io_uring is refused, and that this is no failure', async (t) => {
  const { status, stdout } = await node([COMMAND, 'doctor', scratchFolder(t)], {
    prefix: [compiled(t, 'refuse'), 'setup', '1'],
  })
  t.is(status, 0)
  t.regex(stdout, /^warning +io_uring +refused with EPERM.*\n +To change: .*seccomp/m)
})

namespaceTest('--mount')(
  'doctor gives the size of a small /dev/shm, and fails on one that is read-only',
  async (t) => {
    const doctor = (options) =>
      node([COMMAND, 'doctor', scratchFolder(t)], { prefix: withSharedMemory(options) })
    t.regex(
      (await doctor('size=64m')).stdout,
      /^warning +shared memory +\/dev\/shm has 64 MiB free of 64 MiB\n.*--shm-size/m,
    )
    const { status, stdout } = await doctor('ro')
    t.is(status, 1)
    t.regex(stdout, /^failed +shared memory .*\n +To change: mount a writable tmpfs/m)
  },
)

test('without a binary, help still works and doctor gives the way out', async (t) => {
  const installed = join(scratchProject(t), 'node_modules/bytekeel')
  fs.rmSync(join(installed, 'generated'), { recursive: true })
  const command = join(installed, 'dist/src/cli/main.js')
  t.like(await node([command, '--help']), { status: 0 })
  const { status, stdout } = await node([command, 'doctor'])
  t.is(status, 1)
  t.regex(stdout, /Install the package bytekeel-/)
})
