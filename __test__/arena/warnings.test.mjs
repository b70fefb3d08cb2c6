// What an arena says when it drops data, ignores a request, or runs out of room for a reason that is hard to see.

import fs from 'node:fs'

import test from 'ava'
import { SharedArena } from 'bytekeel'

import { failureOf, filesOf, KIB, MIB, sleep, until, warningsOf } from '../support/common.mjs'
import {
  inProcess,
  linuxTest,
  namespaceTest,
  ROOT,
  withPrivateMounts,
  withSharedMemory,
} from '../support/processes.mjs'
import { node } from '../support/programs.mjs'
import { scratchArena, scratchName } from '../support/scratch.mjs'

const mountTest = namespaceTest('--mount')

async function stderrOf(name, options, ending) {
  const program = `const { SharedArena } = require('bytekeel')
    const arena = SharedArena.open('${name}', ${JSON.stringify(options)})
    for (const text of ['a', 'b']) arena.channel('c').trySend(text)
    ${ending}`
  return (await node(['-e', program], { cwd: ROOT })).stderr
}

const ENDINGS = {
  returning: '',
  'process.exit()': 'process.exit()',
  'close() and then exit': 'arena.close(); process.exit()',
  'the exit of two openers': 'SharedArena.attach(arena.name)',
}
for (const [how, ending] of Object.entries(ENDINGS)) {
  test(`the last process warns once of the messages that it drops by ${how}`, async (t) => {
    const stderr = await stderrOf(scratchName(t), {}, ending)
    t.is(stderr.match(/\[BYTEKEEL_MESSAGES_DROPPED\].* 2 queued messages.*persist: true/g)?.length, 1, stderr)
  })
}

test('create warns of the messages that a killed process left, and open keeps them', async (t) => {
  const [replaced, kept, empty] = [scratchName(t), scratchName(t), scratchName(t)]
  const leave = async (names) => {
    for (const [name, messages] of names) await SharedArena.create(name).channel('c').sendMany(messages)
    process.kill(process.pid, 'SIGKILL')
  }
  await inProcess(t, leave, [
    [
      [replaced, ['a', 'b']],
      [kept, ['a', 'b']],
      [empty, []],
    ],
  ]).ended
  const restart = (names) =>
    warningsOf(() => {
      for (const name of names.slice(0, 2)) SharedArena.create(name)
      const arena = SharedArena.open(names[2])
      assert.equal(arena.channel('c').length, 2)
      arena.removeChannel('c')
    })
  const warnings = await inProcess(t, restart, [[replaced, empty, kept]]).result()
  t.is(warnings.length, 1)
  t.regex(warnings[0], new RegExp(`^BYTEKEEL_MESSAGES_DROPPED.*${replaced}.*\\(2\\)`))
})

test('nothing is said where the messages are kept, received or removed', async (t) => {
  t.is(await stderrOf(scratchName(t), { persist: true }, ''), '')
  t.is(await stderrOf(scratchName(t), {}, "arena.removeChannel('c')"), '')
  t.is(await stderrOf(scratchName(t), {}, "arena.channel('c').batches().next()"), '')
  const arena = scratchArena(t)
  t.is(await stderrOf(arena.name, {}, ''), '')
  arena.removeChannel('c')
})

test('open warns once of a persist or a ttlMs that the arena lacks', async (t) => {
  const reopen = (name) =>
    warningsOf(() => {
      const asked = [
        {},
        { ttlMs: 30_000, persist: false },
        { persist: true },
        { persist: true, ttlMs: Infinity },
      ]
      for (const options of asked) SharedArena.open(name, options).close()
    })
  const warnings = await inProcess(t, reopen, [scratchArena(t).name]).result()
  t.is(warnings.length, 2)
  t.regex(warnings[0], /^BYTEKEEL_OPTION_IGNORED .*persist: false, so persist: true is ignored/)
  t.regex(warnings[1], /^BYTEKEEL_OPTION_IGNORED .*ttlMs: 30000, so ttlMs: Infinity is ignored/)
})

linuxTest('an opener warns once that its files were deleted and a second arena has the name', async (t) => {
  const split = async (name) => {
    const first = SharedArena.create(name, { cleanupIntervalMs: 5 })
    for (const file of filesOf(name)) fs.rmSync(`/dev/shm/${file}`)
    const sweeps = async () => {
      const { cleanups } = first.stats()
      await until(() => first.stats().cleanups > cleanups + 3)
    }
    return [
      await warningsOf(sweeps),
      await warningsOf(() => SharedArena.create(name) && sweeps()),
      await warningsOf(() => first.close()),
    ]
  }
  const [deleted, replaced, closed] = await inProcess(t, split, [scratchName(t)]).result()
  t.deepEqual([deleted, replaced.length, closed], [[], 1, []])
  t.regex(replaced[0], /^BYTEKEEL_ARENA_REPLACED .*open it again/)
})

mountTest('a lack of memory names the abandoned arenas that cause it', async (t) => {
  const restart = async () => {
    const { spawnSync } = await import('node:child_process')
    const abandon = `require('bytekeel').SharedArena.create('left' + process.argv[1]).append(Buffer.alloc(29 << 20))
      process.kill(process.pid, 'SIGKILL')`
    for (const run of ['1', '2']) spawnSync(process.execPath, ['-e', abandon, run])
    const arena = SharedArena.create('new')
    const waited = await arena
      .channel('c')
      .send(Buffer.alloc(8 * MIB), { timeoutMs: 5 })
      .catch((error) => error)
    return [failureOf(() => arena.append('x')).message, waited.message]
  }
  for (const message of await inProcess(t, restart, [], { prefix: withSharedMemory('size=64m') }).result()) {
    t.regex(message, /Abandoned arenas.*"left\d" \(\d+\.\d MiB\), "left\d".*bytekeel gc/)
  }
})

test('a lack of memory names the few old blobs that cause it, and only then', async (t) => {
  const fill = (name, keptEvery) => {
    const arena = SharedArena.create(name, { chunkSize: MIB, maxChunks: 3 })
    return failureOf(() => {
      for (let count = 0; ; count++) {
        const handle = arena.append(Buffer.alloc(KIB))
        if (count % keptEvery !== 0) arena.acknowledge(handle)
      }
    })
  }
  const [pinned, full] = await Promise.all(
    [500, 1].map((every) => inProcess(t, fill, [scratchName(t), every]).result()),
  )
  t.regex(pinned.message, /7 unacknowledged blobs of 7 KiB in all, .* keep 3\.0 MiB .*ttlMs/)
  t.notRegex(full.message, /unacknowledged/)
})

mountTest("the defaults follow a container's memory limit where that is below /dev/shm's size", async (t) => {
  const limit = `mount -t tmpfs tmpfs /sys/fs/cgroup && cd /sys/fs/cgroup && mkdir memory &&
    echo ${128 * MIB} | tee memory.max > memory/memory.limit_in_bytes`
  const prefix = withPrivateMounts(`mount -t tmpfs -o size=4g tmpfs /dev/shm && (${limit})`)
  const options = await inProcess(t, () => SharedArena.create('a').options, [], { prefix }).result()
  t.like(options, { chunkSize: 16 * MIB, maxChunks: 4 })
})

linuxTest(
  'a named arena stays open after its last reference is dropped, and a heap arena goes',
  async (t) => {
    const drop = async (name) => {
      const collect = async () => {
        for (let round = 0; round < 10; round++, await sleep(5)) globalThis.gc()
      }
      const handle = (() => SharedArena.create(name, { cleanupIntervalMs: 1 }).append('kept'))()
      const heap = (() => new WeakRef(SharedArena.heap({ cleanupIntervalMs: 1 }).channel('c')))()
      await collect()
      const before = resourcesInUse()
      for (let count = 0; count < 100; count++) (() => SharedArena.attach(name))()
      await collect()
      const grown = resourcesInUse().descriptors - before.descriptors
      return [`${SharedArena.attach(name).resolve(handle)}`, heap.deref(), grown]
    }
    const name = scratchName(t)
    t.deepEqual(await inProcess(t, drop, [name], { flags: ['--expose-gc'] }).result(), ['kept', undefined, 0])
    t.is(SharedArena.remove(name), 0)
  },
)
