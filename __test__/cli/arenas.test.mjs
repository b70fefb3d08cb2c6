// `ls`, `inspect NAME` and `gc`.

import fs from 'node:fs'

import test from 'ava'
import { SharedArena } from 'bytekeel'

import { filesOf, KIB } from '../support/common.mjs'
import { inProcess, linuxTest, namespaceTest, withSharedMemory } from '../support/processes.mjs'
import { bytekeel, COMMAND, node, onTerminal, reported, started } from '../support/programs.mjs'
import { closing, scratchArena, scratchName } from '../support/scratch.mjs'

test('ls and inspect draw how full the chunks are', async (t) => {
  const arena = scratchArena(t)
  arena.append(Buffer.alloc(32 * KIB - 16))
  t.regex((await bytekeel('ls')).stdout, new RegExp(`^${arena.name} +in use +.* 1 +#{10}\\.{10} +50%$`, 'm'))
  t.regex(
    (await bytekeel('inspect', arena.name)).stdout,
    /^0 +active +#{10}\.{10} +50% +32 KiB of 64 KiB +1 +0$/m,
  )
  const [status, { chunks, settings }] = await reported('inspect', arena.name)
  t.deepEqual([status, chunks, settings.ttlMs], [0, arena.chunks(), 30_000])
})

test("inspect shows each channel's stats", async (t) => {
  const arena = scratchArena(t)
  const channel = arena.channel('jobs\n')
  await channel.sendMany(['a', 'b', 'c'])
  channel.tryReceive()
  t.regex(
    (await bytekeel('inspect', arena.name)).stdout,
    /^CHANNEL +QUEUED .*\njobs\\n +2 +0 +1 +1 +0 +0 +0$/m,
  )
  t.deepEqual((await reported('inspect', arena.name))[1].channels, [
    { name: 'jobs\n', stats: channel.stats(), held: [] },
  ])
  arena.removeChannel('jobs\n')
})

linuxTest('looking at an abandoned arena changes no byte of it, though its blobs have expired', async (t) => {
  const name = scratchName(t)
  const abandon = (name) => {
    SharedArena.create(name, { chunkSize: 65_536, ttlMs: 1 }).append('left behind')
    process.kill(process.pid, 'SIGKILL')
  }
  await inProcess(t, abandon, [name]).ended
  const bytes = () => filesOf(name).map((file) => fs.readFileSync(`/dev/shm/${file}`, 'hex'))
  const before = bytes()
  t.like((await reported('inspect', name))[1], { state: 'abandoned' })
  t.true((await reported('gc', '--dry-run'))[1].abandoned.some((arena) => arena.name === name))
  await bytekeel('ls')
  t.deepEqual([before.length, bytes()], [2, before])
})

linuxTest('--watch shows each change, and does not keep the arena alive', async (t) => {
  const arena = scratchArena(t)
  const watcher = started(t, [COMMAND, 'ls', '--watch', '--json'])
  const untilSeen = async (isSo) => {
    while (!isSo(JSON.parse(await watcher.nextLine()).find(({ name }) => name === arena.name)));
  }
  await untilSeen((seen) => seen?.chunks.length === 0)
  arena.append('one')
  await untilSeen((seen) => seen.chunks[0]?.entries === 1)
  arena.close()
  t.deepEqual(filesOf(arena.name), [])
  await untilSeen((seen) => seen === undefined)
  t.false(fs.readFileSync(`/proc/${watcher.pid}/maps`, 'utf8').includes(`/dev/shm/${arena.name}_`))
})

linuxTest("an arena's name cannot drive a terminal", async (t) => {
  closing(t, SharedArena.create(`${scratchName(t)}\x1b[2J`))
  const shown = await onTerminal(COMMAND, 'ls')
  t.true(shown.includes('\\x1b[2J') && shown.includes('░') && !shown.includes('\x1b'))
})

// In a /dev/shm of its own, where it can meet nobody else's arenas.
namespaceTest('--mount')('gc removes abandoned and half-built arenas, and nothing else', async (t) => {
  const program = `
    const { execFileSync, spawnSync } = require('child_process'), fs = require('fs'), { SharedArena } = require('bytekeel')
    const abandon = (name, persist) => spawnSync(process.execPath, ['-e',
      \`require('bytekeel').SharedArena.create('\${name}', { persist: \${persist} }).append('x'); process.kill(process.pid, 9)\`])
    abandon('dead', false), abandon('kept', true), abandon('damaged', false)
    fs.truncateSync('/dev/shm/damaged_ctrl', 40)
    SharedArena.create('live').append('x')
    fs.writeFileSync('/dev/shm/unborn_ctrl', '', { mode: 0o1600 })
    fs.writeFileSync('/dev/shm/dying_ctrl', 'BKUNDONE')
    fs.writeFileSync('/dev/shm/empty_ctrl', '')
    fs.writeFileSync('/dev/shm/foreign_ctrl', 'another program')
    fs.writeFileSync('/dev/shm/dead_data_9', 'another program')
    execFileSync('mkfifo', ['/dev/shm/dead_data_8'])
    const { removed } = JSON.parse(execFileSync(process.execPath, [process.argv[1], 'gc', '--json']))
    console.log(removed.map(({ name }) => name).join(), fs.readdirSync('/dev/shm').sort().join(), fs.statSync('/dev/shm/live_ctrl').mode.toString(8))`
  const { stdout, stderr } = await node(['-e', program, COMMAND], { prefix: withSharedMemory('size=8m') })
  const left =
    'damaged_ctrl,damaged_data_0,dead_data_8,dead_data_9,empty_ctrl,foreign_ctrl,kept_ctrl,kept_data_0,live_ctrl,live_data_0'
  t.is(stdout + stderr, `dead,dying,unborn ${left} 100600\n`)
})
