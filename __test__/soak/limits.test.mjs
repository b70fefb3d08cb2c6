// The table in docs/limits.md. Each case works at its limit; and past it, it is refused with no memory to spare.

import assert from 'node:assert/strict'
import fs from 'node:fs'

import { AppendLog, BlobStore, BStack, PathTree, SharedArena } from 'bytekeel'

import { failureOf, idOf, KIB, MIB, patterned, setFault } from '../support/common.mjs'
import { onFaultyDisk } from '../support/compiled.mjs'
import { inProcess, linuxTest } from '../support/processes.mjs'
import { scratchFolder, scratchName, scratchTree } from '../support/scratch.mjs'
import { longTest } from '../support/soak.mjs'

/**
 * `prepare` gives a function from a size to a call, so that the input is made before the process is capped at
 * 48 MiB more than it has. The refusal comes first, and so has to leave the object fit for the rest.
 */
function limit(what, most, code, prepare, test = linuxTest) {
  const run = async (source, most, folder, name) => {
    // oxlint-disable-next-line no-eval -- it has to see the same scope as this function
    const callWith = eval(source)(folder, name)
    const capAt = (bytes) =>
      process
        .getBuiltinModule('child_process')
        .execFileSync('prlimit', [`--pid=${process.pid}`, `--data=${bytes}:`])
    const tooMuch = await callWith(most + 1)
    // The cap would hold for an emulator too, which then spins.
    if (process.env.TEST_EMULATED !== '1')
      capAt(KIB * fs.readFileSync('/proc/self/status', 'utf8').match(/VmData:\s*(\d+)/)[1] + 48 * MIB)
    const refusal = await (async () => tooMuch())().then(
      () => 'accepted',
      (error) => error.code ?? error.message,
    )
    capAt('unlimited')
    return [refusal, Boolean(await (await callWith(most))())]
  }
  test.serial(`${what}: ${most}, and then ${code}`, async (t) => {
    t.deepEqual(await inProcess(t, run, [String(prepare), most, scratchFolder(t), scratchName(t)]).result(), [
      code,
      true,
    ])
  })
}

const [TOO_LARGE, OUT_OF_MEMORY, OUT_OF_RANGE, INVALID] = [
  'ERR_DATA_TOO_LARGE',
  'ERR_OUT_OF_MEMORY',
  'ERR_OUT_OF_RANGE',
  'ERR_INVALID_ARG_VALUE',
]
const GIB = 2 ** 30

limit(
  'bytes in a blob',
  2 * GIB - 1,
  TOO_LARGE,
  () => (size) => {
    const [arena, data] = [SharedArena.heap(), Buffer.alloc(size).fill(7, size - 9)]
    return () => arena.resolve(arena.append(data)).equals(data)
  },
  longTest,
)

limit(
  'chunks of a shared arena',
  16_384,
  OUT_OF_MEMORY,
  (_, name) => {
    const [arena, data] = [
      SharedArena.create(name, { chunkSize: 64 * KIB, maxChunks: 20_000, ttlMs: Infinity }),
      Buffer.alloc(40 * KIB),
    ]
    const handles = Array.from({ length: 16_384 }, () => arena.append(data))
    return (count) => () => (count > handles.length || arena.acknowledge(handles[0])) && arena.append(data)
  },
  longTest,
)

limit(
  'chunks of a heap arena',
  65_536,
  OUT_OF_MEMORY,
  () => {
    const [arena, data] = [SharedArena.heap({ pageSize: 64 * KIB, ttlMs: Infinity }), Buffer.alloc(40 * KIB)]
    const handles = Array.from({ length: 65_536 }, () => arena.append(data))
    return (count) => () => (count > handles.length || arena.acknowledge(handles[0])) && arena.append(data)
  },
  longTest,
)

// Each opener maps the control object and the 255 chunks by itself.
limit(
  'shared mappings in a process',
  24_576,
  OUT_OF_MEMORY,
  (_, name) => {
    const arena = SharedArena.create(name, { chunkSize: 64 * KIB, maxChunks: 255, ttlMs: Infinity })
    const handles = Array.from({ length: 255 }, () => arena.append(Buffer.alloc(40 * KIB)))
    const openers = Array.from({ length: 95 }, () => SharedArena.attach(name, { cleanupIntervalMs: 0 }))
    assert(openers.every((opener) => handles.every((handle) => opener.resolve(handle))))
    return (count) => () => (count > 24_576 || (openers.pop().close() ?? arena)) && SharedArena.attach(name)
  },
  longTest,
)

// A call is taken while less than the limit waits.
limit('bytes waiting for room in an arena', 256 * MIB - 1, OUT_OF_MEMORY, () => (size) => {
  const channel = SharedArena.heap().channel('c', { capacity: 1 })
  channel.trySend('')
  const waiting = channel.send(Buffer.alloc(size)).catch(() => {})
  return async () => {
    const last = channel.send('')
    channel.end()
    return Promise.all([waiting, last.catch((error) => error.code === 'ERR_CLOSED' || Promise.reject(error))])
  }
})

limit('readers', 65_535, OUT_OF_RANGE, () => (readers) => () => {
  const arena = SharedArena.heap()
  const handle = arena.append('', { readers })
  while (arena.acknowledge(handle)) readers--
  return readers === 0
})

// The others are made before the cap, which their chunks would reach long before the limit.
limit('channels', 1024, OUT_OF_MEMORY, () => (count) => {
  const arena = SharedArena.heap()
  const use = (number) => arena.channel(`${number}`, { capacity: 1 }).trySend('')
  for (let number = 1; number < count; number++) assert(use(number))
  return () => use(count)
})

limit('places in a channel', 2 ** 20, OUT_OF_RANGE, () => (capacity) => () => {
  const channel = SharedArena.heap().channel('c', { capacity })
  while (channel.trySend(''));
  return channel.length === capacity
})

limit(
  "bytes in an arena's name",
  239,
  INVALID,
  (_, name) => (size) => () => SharedArena.create(name.padEnd(size, 'x')).append(''),
)

limit(
  "bytes in a channel's name",
  255,
  INVALID,
  () => (size) => () => SharedArena.heap().channel('x'.repeat(size)).trySend(''),
)

limit('bytes in a record', 256 * MIB, TOO_LARGE, (folder) => (size) => {
  const [log, data] = [AppendLog.openSync(folder), Buffer.alloc(size).fill(7, size - 9)]
  return async () => log.read(await log.append(data)).equals(data)
})

limit(
  'buffers of a log',
  1024,
  OUT_OF_RANGE,
  (folder) => (buffers) => async () => (await AppendLog.openSync(folder, { buffers }).append('')) === 0,
  longTest,
)

limit(
  'bytes in a segment',
  2 ** 40,
  OUT_OF_RANGE,
  (folder) => (segmentSize) => async () =>
    (await AppendLog.openSync(folder, { segmentSize }).append('')) === 0,
)

limit(
  'bytes in a pop',
  2 * GIB - 1,
  TOO_LARGE,
  (folder) => {
    fs.writeFileSync(`${folder}/stack`, Buffer.from('BSTK\0\x01\0\0\0\0\0\0\x01\0\0\0', 'latin1'))
    fs.truncateSync(`${folder}/stack`, 16 + 2 ** 32)
    const stack = BStack.openSync(`${folder}/stack`)
    return (size) => async () => (await stack.pop(size)).length === size && stack.length === 2 ** 32 - size
  },
  longTest,
)

limit('bytes in a stored blob', 512 * KIB, TOO_LARGE, (folder) => (size) => {
  const [store, data] = [BlobStore.openSync(folder), patterned(size)]
  return async () => (await store.write(idOf(0), data).then(() => store.read(idOf(0)))).equals(data)
})

limit(
  'blobs in a store',
  2 ** 24,
  OUT_OF_RANGE,
  (folder) => {
    const store = BlobStore.openSync(folder, { io: 'threads' })
    for (let index = 0; index < 2 ** 24; index++) store.writeSync(idOf(index), '')
    return (count) => () =>
      store.writeSync(idOf(count - 1), 'last') ??
      store.closeSync() ??
      BlobStore.openSync(folder).readSync(idOf(count - 1)).length === 4
  },
  longTest,
)

limit('bytes in a key', 65_535, TOO_LARGE, (folder) => (size) => {
  const [tree, key] = [PathTree.openSync(folder), patterned(size)]
  return () => tree.put(key, '') ?? tree.has(key)
})

limit('bytes in a value', 64 * MIB, TOO_LARGE, (folder) => (size) => {
  const [tree, value] = [PathTree.openSync(folder), patterned(size)]
  return () => tree.put('key', value) ?? tree.get('key').equals(value)
})

limit(
  'bytes in a batch',
  256 * MIB,
  TOO_LARGE,
  (folder) => (size) => {
    const [tree, value] = [PathTree.openSync(folder), Buffer.alloc(64 * MIB - 8)]
    const operations = [...'abc'].map((key) => ({ type: 'put', key, value }))
    operations.push({ type: 'put', key: 'd', value: Buffer.alloc(size - 192 * MIB - 8) })
    return () => tree.batch(operations) && tree.size === 4
  },
  longTest,
)

longTest.serial('1,048,576 reads may wait for a stalled disk, and no more', async (t) => {
  const outrun = async (path) => {
    const store = BlobStore.openSync(path, { io: 'threads' })
    store.writeSync(idOf(0), 'blob')
    setFault('reads-stalled')
    const reads = Array.from({ length: 2 ** 20 }, () => store.read(idOf(0)).then(({ length }) => length))
    const { code } = await store.read(idOf(0)).catch((error) => error)
    setFault('reads-stalled', false)
    return [code, (await Promise.all(reads)).every((length) => length === 4)]
  }
  t.deepEqual(await onFaultyDisk(t, outrun), [OUT_OF_MEMORY, true])
})

longTest.serial('a listing may have 256 MiB, and no more', (t) => {
  const tree = scratchTree(t)
  for (let index = 0; index <= 2 ** 15; index++) tree.put(`${index}`.padEnd(8 * KIB - 64), '')
  t.throws(() => tree.list(''), { code: TOO_LARGE })
  t.is(tree.list('', { limit: 2 ** 15 }).length, 2 ** 15)
})

linuxTest('a stack and a blob store work past 4 GiB', (t) => {
  const folder = scratchFolder(t)
  fs.writeFileSync(`${folder}/stack`, Buffer.from('BSTK\0\x01\0\0\xfe\xff\xff\xff\0\0\0\0', 'latin1'))
  fs.truncateSync(`${folder}/stack`, 14 + 2 ** 32)
  const open = () => [BStack.openSync(`${folder}/stack`), BlobStore.openSync(`${folder}/blobs`)]
  let [stack, store] = open()
  t.deepEqual([stack.pushSync('across'), stack.pushSync('past')], [2 ** 32 - 2, 2 ** 32 + 4])
  for (let index = 0; index < 8200; index++) store.writeSync(idOf(index), index < 8190 ? '' : `${index}`)
  for (const opened of [stack, store]) opened.closeSync()
  ;[stack, store] = open()
  t.deepEqual([stack.peek(2 ** 32), stack.popSync(10), store.readSync(idOf(8199))].map(String), [
    'rosspast',
    'acrosspast',
    '8199',
  ])
  t.true(store.stats().fileBytes > 2 ** 32 && failureOf(() => stack.get(0, 2 ** 32)).code === OUT_OF_RANGE)
  for (const opened of [stack, store]) opened.closeSync()
})

longTest.serial('a log and a tree work past 4 GiB', (t) => {
  const [folder, data] = [scratchFolder(t), patterned(60 * MIB)]
  const numbered = (index) => data.fill(index, 0, 8)
  // In one segment.
  const open = (readOnly) => [
    AppendLog.openSync(`${folder}/log`, { segmentSize: 8 * GIB, readOnly }),
    PathTree.openSync(`${folder}/tree`, { readOnly }),
  ]
  let [log, tree] = open(false)
  const addresses = Array.from(
    { length: 72 },
    (_, index) => tree.put(`${index}`, numbered(index)) ?? log.put(data),
  )
  for (const opened of [log, tree]) opened.closeSync()
  for (const readOnly of [true, false]) {
    ;[log, tree] = open(readOnly)
    t.true(addresses[71] > 4 * GIB && tree.stats().fileBytes > 4 * GIB)
    for (const index of [0, 68, 71])
      t.true(log.read(addresses[index]).equals(numbered(index)) && tree.get(`${index}`).equals(data))
    t.deepEqual(
      Array.from(log.records({ from: addresses[68] }), ({ address }) => address),
      addresses.slice(68),
    )
    for (const opened of [log, tree]) opened.closeSync()
  }
})
