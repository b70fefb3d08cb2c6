// The arena inside Node: workers, the event loop, the garbage collector and native users of its memory.

import assert from 'node:assert/strict'

import test from 'ava'
import { SharedArena } from 'bytekeel'

import { KIB, linger, MIB, patterned, resourcesInUse, sleep, tellParent, until } from '../support/common.mjs'
import { inProcess, inWorker, linuxTest } from '../support/processes.mjs'
import { scratchFolder, scratchName } from '../support/scratch.mjs'

const WITH_GC = { flags: ['--expose-gc'] }

for (const ending of ['release', 'close']) {
  test(`a view is empty after ${ending}, and zlib, still reading it, does not crash`, async (t) => {
    const compress = async (name, end) => {
      const { deflate } = await import('node:zlib')
      const arena = SharedArena.create(name, { chunkSize: MIB, decayMs: 0 })
      const handle = arena.append(patterned(16 * MIB))
      const view = arena.view(handle)
      const { bytes } = view
      const compressed = new Promise((resolve) => deflate(bytes, { chunkSize: 32 * MIB }, resolve))
      await sleep(5)
      arena.acknowledge(handle)
      if (end === 'close') arena.close()
      else view.release()
      await until(() => end === 'close' || arena.chunks().length === 0)
      globalThis.gc()
      await compressed
      return [bytes.length, view.bytes.length, bytes[0]]
    }
    t.deepEqual(await inProcess(t, compress, [scratchName(t), ending], WITH_GC).result(), [0, 0, undefined])
  })
}

linuxTest('workers terminated mid-call leave no lock, descriptor, mapping or thread', async (t) => {
  const host = async (name, source) => {
    const { Worker } = await import('node:worker_threads')
    const { once } = await import('node:events')
    const runRound = (round) =>
      Promise.all(
        [0, 1, 2, 3].map(async (index) => {
          const worker = new Worker(process.argv[1], { workerData: { source, args: [name, index] } })
          await once(worker, 'message')
          await sleep((round + index) % 7)
          await worker.terminate()
        }),
      )
    await runRound(0)
    const before = resourcesInUse()
    for (let round = 1; round < 10; round++) await runRound(round)
    return [before, resourcesInUse()]
  }
  const work = async (name, index) => {
    const arena = SharedArena.open(name, { chunkSize: 256 * KIB })
    const [channel, data] = [arena.channel(`${index}`), Buffer.alloc(200 * KIB)]
    const held = [arena.view(arena.append('viewed')), arena.reserve(10), arena.channel('idle').receive()]
    tellParent(held.length)
    for (;;) {
      if (index % 2) await channel.send(data)
      else channel.trySend(data)
      const handle = channel.tryReceive()
      arena.view(handle).release()
      arena.acknowledge(handle)
      if (index === 2) SharedArena.attach(name).close()
    }
  }
  const name = scratchName(t)
  const [before, after] = await inProcess(t, host, [name, String(work)]).result()
  t.deepEqual(after, { ...before, sharedMappings: 0 })
  t.is(SharedArena.remove(name), 0)
})

test('a terminated worker was a member like any other', async (t) => {
  const name = scratchName(t)
  const hold = (arenaName) => {
    const arena = SharedArena.create(arenaName)
    tellParent('open')
    return linger(arena)
  }
  const worker = inWorker(t, hold, [name])
  await worker.hear()
  t.throws(() => SharedArena.remove(name), { code: 'ERR_LOCKED' })
  await worker.kill()
  t.throws(() => SharedArena.attach(name), { code: 'ERR_NOT_FOUND' })
})

test('process.exit() beside busy workers is clean, and removes the arena', async (t) => {
  const host = async (name, source) => {
    const { Worker } = await import('node:worker_threads')
    const arena = SharedArena.create(name, { chunkSize: 64 * KIB, decayMs: 0 })
    globalThis.worker = new Worker(process.argv[1], { workerData: { source, args: [name] } })
    await arena.channel('c').receive()
    process.exit()
  }
  const work = (name) => {
    const arena = SharedArena.attach(name)
    for (let count = 0; ; count++, arena.cleanup()) {
      arena.acknowledge(arena.append(Buffer.alloc(60 * KIB)))
      if (count === 50) arena.channel('c').trySend('busy')
    }
  }
  const name = scratchName(t)
  t.is(await inProcess(t, host, [name, String(work)]).ended, 0)
  t.is(SharedArena.remove(name), 0)
})

test('open, idle objects let the process end, and a pending receive holds it', async (t) => {
  const idle = async (name) => {
    const arena = SharedArena.create(name)
    const channel = arena.channel('c')
    globalThis.kept = [arena, arena.view(arena.append('x')), arena.reserve(1), channel.messages()]
    setTimeout(() => channel.trySend('late'), 300).unref()
    return (await channel.receive()).size
  }
  t.is(await inProcess(t, idle, [scratchName(t)]).result(), 4)
})

test('where external buffers are forbidden, a reservation still commits what was written', async (t) => {
  const copyInstead = async (name) => {
    const { native } = await import('../../dist/src/runtime/native.js')
    native.forbidExternalBuffers()
    const arena = SharedArena.create(name)
    const reservation = arena.reserve(100)
    const handle = reservation.commit(reservation.bytes.write('written'))
    const view = arena.view(handle)
    const { bytes } = view
    assert.equal(bytes.toString(), 'written')
    bytes.fill('only a copy')
    view.release()
    return [arena.resolve(handle).toString(), bytes.length]
  }
  t.deepEqual(await inProcess(t, copyInstead, [scratchName(t)]).result(), ['written', 0])
})

test('a second load of the package leaves the objects of the first alone', async (t) => {
  const reload = (main) => {
    const require = process.getBuiltinModule('module').createRequire(main)
    const first = SharedArena.heap()
    const handle = first.append('first')
    for (const file of Object.keys(require.cache)) if (file.endsWith('.js')) delete require.cache[file]
    const second = require('bytekeel').SharedArena.heap()
    const other = second.append('second')
    const text = first.resolve(handle).toString()
    first.close()
    return [second instanceof SharedArena, text, second.resolve(other).toString()]
  }
  t.deepEqual(await inProcess(t, reload, [import.meta.filename]).result(), [false, 'first', 'second'])
})

test("a read into a reservation that its arena's close overtook spoils no later arena", async (t) => {
  const overtake = async (fifo) => {
    process.getBuiltinModule('child_process').execFileSync('mkfifo', [fifo])
    const [descriptor, closed] = [fs.openSync(fifo, 'r+'), SharedArena.heap()]
    const { bytes } = closed.reserve(8)
    const read = new Promise((resolve) => fs.read(descriptor, bytes, 0, 8, null, resolve))
    closed.close()
    const arena = SharedArena.heap()
    const handle = arena.append('original')
    fs.writeSync(descriptor, 'too late')
    await read
    return arena.resolve(handle).toString()
  }
  t.is(await inProcess(t, overtake, [`${scratchFolder(t)}/fifo`]).result(), 'original')
})

test('a panic is thrown as an error that calls itself our bug, and the process goes on', async (t) => {
  const { native } = await import('../../dist/src/runtime/native.js')
  const tree = native.openTree(scratchFolder(t), {}, true)
  // No public call can bring too small a target.
  t.throws(() => native.treeCalls().takeBatch(new Uint8Array(0)), { message: /a bug in bytekeel/ })
  t.notThrows(() => native.closeStoreSync(tree))
})
