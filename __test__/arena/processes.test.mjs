// Processes that come, go, die and stall around one arena.

import assert from 'node:assert/strict'
import { execFileSync } from 'node:child_process'
import fs from 'node:fs'

import test from 'ava'
import { SharedArena } from 'bytekeel'

import {
  block,
  failureOf,
  filesOf,
  hearParent,
  KIB,
  linger,
  MIB,
  patterned,
  resourcesInUse,
  tellParent,
  until,
} from '../support/common.mjs'
import { preloading } from '../support/compiled.mjs'
import { inProcess, linuxTest } from '../support/processes.mjs'
import { closing, scratchArena, scratchName } from '../support/scratch.mjs'

/** Opens the arena, appends, and then ends in the way that it is told. */
async function member(name) {
  const arena = SharedArena.open(name, { chunkSize: 64 * KIB })
  tellParent(arena.append('left behind'))
  const ending = await hearParent()
  if (ending === 'close') arena.close()
  if (ending === 'exit') process.exit()
  if (ending === 'kill') process.kill(process.pid, 'SIGKILL')
}

function end(child, ending) {
  child.tell(ending)
  return child.ended
}

for (const ending of ['close', 'return', 'exit', 'kill']) {
  test(`the others go on, with the blobs, after a creator and an attacher end by ${ending}`, async (t) => {
    const name = scratchName(t)
    const creator = inProcess(t, member, [name])
    const handles = [await creator.hear()]
    const attacher = inProcess(t, member, [name])
    handles.push(await attacher.hear())
    const arena = closing(t, SharedArena.attach(name))
    for (const child of [attacher, creator]) t.is(await end(child, ending), ending === 'kill' ? 'SIGKILL' : 0)
    for (const handle of handles)
      t.is(closing(t, SharedArena.attach(name)).resolve(handle).toString(), 'left behind')
    t.truthy(arena.append(Buffer.alloc(MIB)))
  })
}

for (const ending of ['close', 'return', 'exit']) {
  test(`the last process removes the files as it ends by ${ending}`, async (t) => {
    const name = scratchName(t)
    const child = inProcess(t, member, [name])
    await child.hear()
    await end(child, ending)
    t.is(SharedArena.remove(name), 0)
  })
}

linuxTest(
  'after every process was killed, attach finds the blobs; create and remove take the memory back',
  async (t) => {
    const name = scratchName(t)
    const abandon = async () => {
      const child = inProcess(t, member, [name])
      const handle = await child.hear()
      await child.kill()
      t.like(
        SharedArena.list().find((arena) => arena.name === name),
        { inUse: false },
      )
      return handle
    }
    const handle = await abandon()
    const attached = SharedArena.attach(name)
    t.is(attached.resolve(handle).toString(), 'left behind')
    attached.close()

    await abandon()
    t.deepEqual([SharedArena.remove(name), filesOf(name)], [2, []])

    await abandon()
    closing(t, SharedArena.create(name))
    t.deepEqual(filesOf(name), [`${name}_ctrl`])
  },
)

test('processes that race to create, attach and leave get a whole arena or a clear refusal', async (t) => {
  const name = scratchName(t)
  const race = async (arenaName, call, refusal) => {
    tellParent('ready')
    await hearParent()
    const counts = { successes: 0, refusals: 0 }
    let isOver = false
    void hearParent().then(() => (isOver = true))
    // Each goes on until all have had enough, since the attacher can succeed only while the others are at work.
    for (let turn = 0; ; turn++) {
      if (turn % 16 === 0) await sleep(1)
      if (isOver) return counts
      let arena
      try {
        arena = SharedArena[call](arenaName, call === 'attach' ? {} : { chunkSize: 64 * KIB })
      } catch (error) {
        assert.equal(error.code, refusal)
        counts.refusals++
        continue
      }
      const [handle, twin] = [arena.append(patterned(100, process.pid)), SharedArena.attach(arenaName)]
      assert.deepEqual(twin.resolve(handle), patterned(100, process.pid))
      twin.acknowledge(handle)
      twin.close()
      arena.close()
      if (++counts.successes === 300) tellParent('enough')
    }
  }
  const roles = [['open'], ['open'], ['create', 'ERR_EXISTS'], ['attach', 'ERR_NOT_FOUND']]
  const children = roles.map((role) => inProcess(t, race, [name, ...role]))
  await Promise.all(children.map((child) => child.hear()))
  for (const child of children) child.tell('go')
  await Promise.all(children.map((child) => child.hear()))
  for (const child of children) child.tell('stop')
  const [, , creator, attacher] = await Promise.all(children.map((child) => child.result()))
  for (const { successes, refusals } of [creator, attacher]) t.true(successes >= 300 && refusals > 0)
  t.is(SharedArena.remove(name), 0)
})

for (const signal of ['SIGKILL', 'SIGSTOP']) {
  // Serial, since the others block this thread for longer than the TTL on a busy machine.
  test.serial(
    `the space of a writer and reader that got ${signal} comes back with the TTL, unspoilt`,
    async (t) => {
      const arena = scratchArena(t, { maxChunks: 1, ttlMs: 1000 })
      const stall = async (name, ownSignal) => {
        const stalled = SharedArena.attach(name)
        const handle = stalled.append(patterned(20 * KIB))
        const [view, reservation] = [stalled.view(handle), stalled.reserve(20 * KIB)]
        await new Promise((resolve) => process.send({}, resolve))
        process.kill(process.pid, ownSignal)
        reservation.bytes.fill(0xff)
        const isWhole = view.bytes.equals(patterned(20 * KIB))
        return [isWhole, stalled.acknowledge(handle), failureOf(() => reservation.commit()).code]
      }
      const child = inProcess(t, stall, [arena.name, signal])
      await child.hear()
      const view = arena.view(await arena.appendWhenReady(patterned(60 * KIB, 1)))
      t.is(arena.stats().expired, 1)
      child.signal('SIGCONT')
      if (signal === 'SIGSTOP') t.deepEqual(await child.result(), [true, false, 'ERR_HANDLE_EXPIRED'])
      t.true(view.bytes.equals(patterned(60 * KIB, 1)))
    },
  )
}

test('a second acknowledgement, from any process, leaves the neighbours readable', async (t) => {
  const arena = scratchArena(t, { decayMs: 0 })
  const [twice, neighbour] = [1, 2].map((seed) => arena.append(patterned(30 * KIB, seed)))
  const acknowledge = (name, handle) => [1, 2].map(() => SharedArena.attach(name).acknowledge(handle))
  const results = await Promise.all([1, 2].map(() => inProcess(t, acknowledge, [arena.name, twice]).result()))
  t.is(results.flat().filter(Boolean).length, 1)
  arena.cleanup()
  arena.append(Buffer.alloc(60 * KIB))
  t.true(arena.resolve(neighbour).equals(patterned(30 * KIB, 2)))
})

linuxTest(
  'through thousands of chunks, the limit counts the live ones and resources stay flat',
  async (t) => {
    const cycle = (name) => {
      const writer = SharedArena.create(name, { chunkSize: 64 * KIB, maxChunks: 2, decayMs: 0 })
      const reader = SharedArena.attach(name)
      const [data, samples] = [patterned(40 * KIB), []]
      for (let round = 1; round <= 3000; round++) {
        for (const handle of [writer.append(data), writer.append(data)]) {
          assert(reader.resolve(handle).equals(data) && reader.acknowledge(handle))
        }
        assert.equal(writer.cleanup(), 2)
        if (round % 1000 === 0) samples.push(resourcesInUse())
      }
      return { samples, mappings: fs.readFileSync('/proc/self/maps', 'utf8').split('\n').length }
    }
    const { samples, mappings } = await inProcess(t, cycle, [scratchName(t)]).result()
    for (const { descriptors, threads, sharedMappings } of samples) {
      t.deepEqual([descriptors, threads], [samples[0].descriptors, samples[0].threads])
      t.true(sharedMappings <= 8, `${sharedMappings} shared mappings`)
    }
    t.true(mappings < 1000, `${mappings} mappings`)
  },
)

linuxTest('every attacher drops its mapping of a chunk that was given back', async (t) => {
  const arena = scratchArena(t, { decayMs: 0 })
  const read = async (name, handle) => {
    const reader = SharedArena.attach(name)
    const idle = resourcesInUse().sharedMappings
    assert(reader.resolve(handle) && resourcesInUse().sharedMappings > idle)
    tellParent('mapped')
    await until(() => resourcesInUse().sharedMappings === idle)
    return reader.chunks()
  }
  const handle = arena.append('x')
  const child = inProcess(t, read, [arena.name, handle])
  await child.hear()
  arena.acknowledge(handle)
  t.deepEqual(await child.result(), [])
})

test('a long synchronous loop reuses memory, through copies, views, reservations and expiry', async (t) => {
  const loop = (name) => {
    const arena = SharedArena.create(name, { chunkSize: MIB, maxChunks: 2, ttlMs: 1000 })
    const [data, before] = [patterned(16 * KIB), process.memoryUsage.rss()]
    for (let count = 0; count < 100_000; count++) {
      const handle = count % 2 ? arena.append(data) : arena.reserve(data.length).commit()
      const view = arena.view(handle)
      arena.acknowledge(handle)
      view.release()
    }
    const grownMib = (process.memoryUsage.rss() - before) / MIB
    for (let round = 0; round < 2; round++, block(1100)) arena.append(Buffer.alloc(2 * MIB))
    return grownMib
  }
  const grownMib = await inProcess(t, loop, [scratchName(t)]).result()
  t.true(grownMib < 100, `grew by ${grownMib} MiB`)
})

linuxTest(
  'with its files deleted underneath, work goes on or fails clearly, and spares a successor',
  async (t) => {
    const name = scratchName(t)
    const orphan = async (arenaName) => {
      const arena = SharedArena.create(arenaName, { chunkSize: 64 * KIB, decayMs: 0 })
      const [handle, channel] = [arena.append('before'), arena.channel('c')]
      tellParent('ready')
      await hearParent()
      await channel.send('after')
      const handles = [handle, await channel.receive()]
      const texts = handles.map((each) => arena.resolve(each).toString())
      const failure = failureOf(() => arena.append(Buffer.alloc(MIB)))
      for (const each of handles) arena.acknowledge(each)
      arena.cleanup()
      arena.close()
      return { texts, failure }
    }
    const child = inProcess(t, orphan, [name])
    await child.hear()
    for (const file of filesOf(name)) fs.rmSync(`/dev/shm/${file}`)
    const handle = closing(t, SharedArena.create(name)).append('successor')
    child.tell('deleted')
    const { texts, failure } = await child.result()
    t.deepEqual([texts, failure.code], [['before', 'after'], 'ERR_NOT_FOUND'])
    t.regex(failure.message, /RemoveIPC/)
    t.is(closing(t, SharedArena.attach(name)).resolve(handle).toString(), 'successor')
  },
)

linuxTest('a chunk that was deleted or cut short underneath holds no blobs, and appends go on', async (t) => {
  for (const spoil of [fs.rmSync, fs.truncateSync]) {
    const arena = scratchArena(t, { persist: true })
    const handle = arena.append('x')
    // Nothing saves a process that has the file mapped as it is cut.
    arena.close()
    spoil(`/dev/shm/${arena.name}_data_0`)
    const use = (name, lost) => {
      const attached = SharedArena.attach(name)
      return [attached.resolve(lost), attached.resolve(attached.append('y')).toString()]
    }
    t.deepEqual(await inProcess(t, use, [arena.name, handle]).result(), [undefined, 'y'])
  }
})

linuxTest("no signal handler is installed, and the application's own are undisturbed", async (t) => {
  const handlersOf = (pid) => fs.readFileSync(`/proc/${pid}/status`, 'utf8').match(/^Sig(Cgt|Ign).*/gm)
  const work = async (name) => {
    process.on('SIGUSR2', () => arena.channel('c').trySend('from the handler'))
    const arena = SharedArena.create(name)
    arena.view(arena.append(Buffer.alloc(MIB)))
    const pending = arena.channel('c').receive()
    tellParent('waiting')
    tellParent(arena.resolve(await pending).toString())
    await linger(arena)
  }
  const child = inProcess(t, work, [scratchName(t)])
  await child.hear()
  const plain = `process.on('SIGUSR2', () => {}); console.log(JSON.stringify((${handlersOf})('self')))`
  t.deepEqual(handlersOf(child.pid), JSON.parse(execFileSync(process.execPath, ['-e', plain])))
  child.signal('SIGUSR2')
  t.is(await child.hear(), 'from the handler')
})

linuxTest('a step of the wall clock expires nothing', async (t) => {
  const arena = scratchArena(t)
  const read = (name, handle) => {
    const attached = SharedArena.attach(name)
    return [attached.cleanup(), attached.resolve(handle).toString(), attached.append('x').timestamp]
  }
  // First, since compiling it can outlast the blob.
  const tomorrow = preloading(t, 'tomorrow')
  const child = inProcess(t, read, [arena.name, arena.append('today')], tomorrow)
  const [freed, text, timestamp] = await child.result()
  t.deepEqual([freed, text, Math.round((timestamp - Date.now()) / 3_600_000)], [0, 'today', 24])
})

test('process.exit() ends the views that hold acknowledged blobs', async (t) => {
  const arena = scratchArena(t, { maxChunks: 1, ttlMs: Infinity })
  const read = (name, handle) => {
    const reader = SharedArena.attach(name)
    const view = reader.view(handle)
    process.exit(reader.acknowledge(handle) && view.bytes.length > 0 ? 0 : 1)
  }
  t.is(await inProcess(t, read, [arena.name, arena.append(Buffer.alloc(60 * KIB))]).ended, 0)
  t.notThrows(() => arena.append(Buffer.alloc(60 * KIB)))
})
