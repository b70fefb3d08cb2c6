// What a web byte stream, which transfers each chunk's ArrayBuffer, does to our results; and the mark against that.

import { setImmediate } from 'node:timers/promises'

import test from 'ava'
import { SharedArena } from 'bytekeel'

import { MIB, patterned, transferred } from '../support/common.mjs'
import { inProcess, inWorker } from '../support/processes.mjs'
import {
  scratchArena,
  scratchCache,
  scratchFolder,
  scratchLog,
  scratchName,
  scratchStack,
  scratchTree,
} from '../support/scratch.mjs'

function streamOf(bytes) {
  return new ReadableStream({
    type: 'bytes',
    start: (controller) => (controller.enqueue(bytes), controller.close()),
  })
}

async function drain(stream) {
  return Buffer.from(await new Response(stream).arrayBuffer())
}

async function all(iterable) {
  const items = []
  for await (const item of iterable) items.push(item)
  return items
}

function treeOf(t, values) {
  return scratchTree(t, {}, { ...values })
}

/** Each stores the values, and returns a function that gets them back. */
const SOURCES = {
  'tree.get':
    (t, values, tree = treeOf(t, values)) =>
    () =>
      values.map((_, index) => tree.get(`${index}`)),
  'tree.entries':
    (t, values, tree = treeOf(t, values)) =>
    () =>
      [...tree.entries()].map(([, value]) => value),
  'tree.getMany':
    (t, values, tree = treeOf(t, values)) =>
    () =>
      tree.getMany(Object.keys(values)),
  'cache.get': (t, values, cache = scratchCache(t)) => {
    values.forEach((value, index) => cache.set(`${index}`, value))
    return () => values.map((_, index) => cache.get(`${index}`))
  },
  'arena.resolve': (t, values, arena = scratchArena(t, { chunkSize: 2 ** 20 })) => {
    const handles = values.map((value) => arena.append(value))
    return () => handles.map((handle) => arena.resolve(handle))
  },
  'channel.messages':
    (t, values, channel = scratchArena(t, { chunkSize: 2 ** 20 }).channel('c')) =>
    async () => {
      await channel.sendMany(values)
      const messages = channel.messages()
      return (await Promise.all(values.map(() => messages.next()))).map(({ value }) => value)
    },
  'channel.batches':
    (t, values, arena = scratchArena(t, { chunkSize: 2 ** 20 })) =>
    async () => {
      const channel = arena.channel(scratchName(t))
      await channel.sendMany(values)
      channel.end()
      return (await all(channel.batches())).flat()
    },
  'log.read': (t, values, log = scratchLog(t)) => {
    const addresses = values.map((value) => log.put(value))
    return () => addresses.map((address) => log.read(address))
  },
  'log.records': (t, values, log = scratchLog(t)) => {
    values.forEach((value) => log.put(value))
    return () => [...log.records()].map(({ data }) => data)
  },
  'log.follow': (t, values, log = scratchLog(t)) => {
    values.forEach((value) => log.put(value))
    log.flushSync()
    return async () => {
      const records = log.follow({ from: 0 })
      return (await Promise.all(values.map(() => records.next()))).map(({ value }) => value.data)
    }
  },
  'stack.get': (t, values, stack = scratchStack(t)) => {
    const offsets = values.map((value) => stack.pushSync(value))
    return () => offsets.map((offset, index) => stack.get(offset, offset + values[index].length))
  },
}

for (const [name, store] of Object.entries(SOURCES)) {
  test(`a byte stream gives a result of ${name} or refuses it, and empties no other`, async (t) => {
    for (const size of [100, 5000, 70_000]) {
      const values = [1, 2, 3].map((fill) => Buffer.alloc(size, fill))
      const read = store(t, values)
      const [first, ...others] = await read()
      let stream
      try {
        stream = streamOf(first)
      } catch (error) {
        t.regex(error.message, /could not be (transferred|cloned)/)
      }
      t.deepEqual(stream ? await drain(stream) : first, values[0])
      t.deepEqual(others, values.slice(1))
      t.deepEqual(await read(), values)
    }
  })
}

const IS_BEFORE_NODE_24 = parseInt(process.versions.node) < 24

test("from Node 24 on, no method of Node's is replaced", async (t) => {
  const use = async (folder) => {
    const { enqueue } = ReadableByteStreamController.prototype
    const [arena, stack] = [SharedArena.heap(), BStack.openSync(`${folder}/stack`)]
    const handle = arena.append('small')
    stack.pushSync(patterned(2 * MIB))
    globalThis.kept = [arena.resolve(handle), arena.view(handle), await stack.pop(2 * MIB)]
    return ReadableByteStreamController.prototype.enqueue !== enqueue
  }
  t.is(await inProcess(t, use, [scratchFolder(t)]).result(), IS_BEFORE_NODE_24)
})

test('a byte stream gives the bytes of a view, and before Node 24 does not hold on to its blob', async (t) => {
  const arena = scratchArena(t, { maxChunks: IS_BEFORE_NODE_24 ? 4 : 64 })
  const streams = Array.from({ length: 50 }, (_, round) => {
    const handle = arena.append(Buffer.alloc(40_000, round))
    const view = arena.view(handle)
    const stream = streamOf(view.bytes)
    view.release()
    arena.acknowledge(handle)
    return stream
  })
  for (const [round, stream] of streams.entries())
    t.true((await drain(stream)).equals(Buffer.alloc(40_000, round)))
})

for (const end of ['release', 'close']) {
  test(`a transferred view keeps its bytes after ${end}(), while the arena goes round`, async (t) => {
    const other = scratchArena(t)
    const arena = SharedArena.attach(other.name)
    const handle = arena.append(Buffer.alloc(40_000, 1))
    const view = arena.view(handle)
    const moved = await transferred(view.bytes)
    arena.acknowledge(handle)
    if (end === 'release') view.release()
    else arena.close()
    await setImmediate()
    for (let round = 0; round < 50; round++) other.acknowledge(other.append(Buffer.alloc(40_000, 2)))
    t.true(Buffer.from(moved).equals(Buffer.alloc(40_000, 1)))
    arena.close()
  })
}

test('the memory of a transferred view comes back once its buffer is collected', async (t) => {
  const work = async (name) => {
    const arena = SharedArena.create(name, { chunkSize: 65_536, maxChunks: 4, ttlMs: Infinity })
    for (let round = 0; round < 20; round++) {
      const handle = arena.append(Buffer.alloc(40_000, round))
      const view = arena.view(handle)
      await transferred(view.bytes)
      view.release()
      arena.acknowledge(handle)
      await sleep(1)
      globalThis.gc()
      await sleep(5)
    }
    return 'never full'
  }
  t.is(await inProcess(t, work, [scratchName(t)], { flags: ['--expose-gc'] }).result(), 'never full')
})

const markAndEnd = async (name, ending) => {
  const { markAsUntransferable } = await import('node:worker_threads')
  const arena = SharedArena.create(name)
  const [view, reservation] = [arena.view(arena.append('viewed')), arena.reserve(4)]
  globalThis.kept = [view, reservation].map(({ bytes }) => (markAsUntransferable(bytes.buffer), bytes))
  reservation.bytes.write('abcd')
  if (ending === 'release') view.release()
  if (ending === 'release') assert.equal(String(arena.resolve(reservation.commit())), 'abcd')
  if (ending === 'close') arena.close()
  if (ending === 'terminate') await (tellParent('ready'), linger())
  return view.bytes.length
}

test("marking a lease's buffer untransferable crashes nothing, however the lease ends", async (t) => {
  for (const [ending, length] of Object.entries({ release: 0, close: 0, exit: 6 }))
    t.is(await inProcess(t, markAndEnd, [scratchName(t), ending]).result(), length)
  const worker = inWorker(t, markAndEnd, [scratchName(t), 'terminate'])
  await worker.hear()
  t.is(await worker.kill(), 1)
})

test('marking a large result untransferable crashes nothing at exit', async (t) => {
  const mark = async (folder) => {
    const { markAsUntransferable } = await import('node:worker_threads')
    const [stack, blobs] = [BStack.openSync(`${folder}/stack`), BlobStore.openSync(`${folder}/blobs`)]
    stack.pushSync(patterned(6 * MIB))
    await blobs.write(idOf(1), patterned(200 * KIB))
    globalThis.kept = [
      await blobs.read(idOf(1)),
      stack.peek(4 * MIB),
      stack.popSync(2 * MIB),
      await stack.pop(2 * MIB),
    ]
    return globalThis.kept.map((bytes) => (markAsUntransferable(bytes.buffer), bytes.length / KIB))
  }
  t.deepEqual(await inProcess(t, mark, [scratchFolder(t)]).result(), [200, 2048, 2048, 2048])
})

test('a large result that a worker has streamed and posted outlives that worker', async (t) => {
  const post = async (folder) => {
    const { parentPort } = await import('node:worker_threads')
    const stack = BStack.openSync(`${folder}/stack`)
    stack.pushSync(patterned(2 * MIB))
    const bytes = await stack.pop(2 * MIB)
    const stream = new ReadableStream({ type: 'bytes', start: (controller) => controller.enqueue(bytes) })
    const { value } = await stream.getReader().read()
    parentPort.postMessage({ message: value }, [value.buffer])
  }
  const worker = inWorker(t, post, [scratchFolder(t)])
  const bytes = await worker.hear()
  await worker.result()
  t.true(patterned(2 * MIB).equals(bytes))
})

test("a follower's records are right whatever the size of Node's pool", async (t) => {
  const follow = async (folder) => {
    Buffer.poolSize = MIB
    const [log, records] = [AppendLog.openSync(folder), [1, 2, 3].map((seed) => patterned(70 * KIB, seed))]
    await Promise.all(records.map((record) => log.append(record)))
    const follower = log.follow({ from: 0 })
    for (const record of records) assert.ok(record.equals((await follower.next()).value.data))
    return records.length
  }
  t.is(await inProcess(t, follow, [scratchFolder(t)]).result(), 3)
})
