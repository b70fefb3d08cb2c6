// The stack and the blob store among processes, workers and failing systems.

import assert from 'node:assert/strict'
import fs from 'node:fs'
import { constants } from 'node:os'

import test from 'ava'
import { BlobStore, BStack } from 'bytekeel'

import {
  failureOf,
  idOf,
  KIB,
  MIB,
  nthRecord,
  patterned,
  setFault,
  sleep,
  tellParent,
} from '../support/common.mjs'
import { compiled, onFaultyDisk } from '../support/compiled.mjs'
import { inProcess, inWorker, linuxTest, namespaceTest, withPrivateMounts } from '../support/processes.mjs'
import { closing, scratchFolder } from '../support/scratch.mjs'

const mountTest = namespaceTest('--mount')

for (const [ending, start] of [
  ['return', inProcess],
  ['exit', inProcess],
  ['exit', inWorker],
]) {
  test(`pending calls are made durable, and the locks given up, at ${ending} ${start.name}`, async (t) => {
    const folder = scratchFolder(t)
    const stage = (path, how) => {
      BStack.openSync(`${path}/stack`).push('pushed')
      const store = BlobStore.openSync(`${path}/blobs`)
      for (let index = 0; index < 50; index++) store.write(idOf(index), patterned(100 * KIB, index))
      if (how === 'exit') process.exit()
    }
    t.is(await start(t, stage, [folder, ending]).ended, 0)
    const look = (path) => [
      BStack.openSync(`${path}/stack`).peek(0).toString(),
      BlobStore.openSync(`${path}/blobs`).readSync(idOf(49))?.length,
    ]
    t.deepEqual(await inProcess(t, look, [folder]).result(), ['pushed', 100 * KIB])
  })
}

test('workers share an engine and may be terminated mid-call, while other processes only read', async (t) => {
  const folder = scratchFolder(t)
  const [stack, store] = [
    closing(t, BStack.openSync(`${folder}/stack`)),
    closing(t, BlobStore.openSync(`${folder}/blobs`)),
  ]
  const work = async (path, index) => {
    const [own, blobs] = [await BStack.open(`${path}/stack`), await BlobStore.open(`${path}/blobs`)]
    for (let round = 0; ; round++) {
      await Promise.all([
        own.push('four'),
        blobs.write(idOf(index), nthRecord(index)),
        blobs.read(idOf(0)),
        blobs.flush(),
      ])
      if (round === 0) tellParent('busy')
    }
  }
  await Promise.all(
    [0, 1, 2, 3]
      .map((index) => inWorker(t, work, [folder, index]))
      .map((worker) => worker.hear().then(worker.kill)),
  )
  t.true(stack.length >= 16 && stack.peek(0).toString() === 'four'.repeat(stack.length / 4))
  t.deepEqual(store.readSync(idOf(3)), nthRecord(3))
  const intrude = (path) => {
    const open = (options) => [
      () => BStack.openSync(`${path}/stack`, options),
      () => BlobStore.openSync(`${path}/blobs`, options),
    ]
    const [bytes, blobs] = open({ readOnly: true }).map((call) => call())
    const writes = [
      () => bytes.pushSync('x'),
      () => bytes.popSync(1),
      () => blobs.writeSync(idOf(0), ''),
      () => blobs.delete(idOf(0)),
    ]
    return [blobs.size, ...[...open(), ...writes].map((call) => failureOf(call).code)]
  }
  t.deepEqual(await inProcess(t, intrude, [folder]).result(), [
    4,
    'ERR_LOCKED',
    'ERR_LOCKED',
    ...Array(4).fill('ERR_READ_ONLY'),
  ])
  await Promise.all([stack.close(), store.close()])
  for (const call of [() => stack.length, () => stack.get(0, 0), () => store.size, () => store.has(idOf(0))])
    t.throws(call, { code: 'ERR_CLOSED' })
  for (const call of [stack.push('x'), stack.pop(0), store.read(idOf(0)), store.flush()])
    await t.throwsAsync(call, { code: 'ERR_CLOSED' })
})

/** Writes and reads many blobs at once. Returns the stats. */
async function exercise(path, options, fault) {
  const [store, indexes] = [BlobStore.openSync(path, options), [...Array(50).keys()]]
  if (fault) setFault(fault)
  await Promise.all([...indexes.map((index) => store.write(idOf(index), nthRecord(index))), store.flush()])
  for (const index of indexes) assert.deepEqual(await store.read(idOf(index)), nthRecord(index))
  return store.stats()
}

linuxTest('where seccomp refuses io_uring, a blob store works on threads', async (t) => {
  const prefix = [compiled(t, 'refuse'), 'setup', constants.errno.EPERM]
  t.like(await inProcess(t, exercise, [scratchFolder(t)], { prefix }).result(), { io: 'threads', blobs: 50 })
})

mountTest('on a file system without O_DIRECT, a blob store is buffered', async (t) => {
  const path = scratchFolder(t)
  t.like(
    await inProcess(t, exercise, [path], {
      prefix: withPrivateMounts(`mount -t ramfs ramfs ${path}`),
    }).result(),
    { direct: false },
  )
})

for (const fault of ['direct-refused', 'short-writes']) {
  linuxTest(`with the fault ${fault}, a blob store goes on buffered`, async (t) => {
    t.like(await onFaultyDisk(t, exercise, { io: 'threads' }, fault), { direct: false })
  })
}

mountTest('on a full disk, a push fails alone and a blob store goes back to its last flush', async (t) => {
  const fill = async (path) => {
    const stack = BStack.openSync(`${path}/stack`)
    const pushes = await Promise.allSettled([
      stack.push('before'),
      stack.push(Buffer.alloc(5 * MIB)),
      stack.push('after'),
    ])
    assert.equal(fs.readFileSync(stack.path).subarray(16).toString(), 'beforeafter')
    let store = BlobStore.openSync(`${path}/blobs`)
    for (const index of [0, 1]) store.writeSync(idOf(index), patterned(500 * KIB))
    store.flushSync()
    const writes = await Promise.allSettled(
      Array.from({ length: 9 }, (_, index) => store.write(idOf(index), Buffer.alloc(500 * KIB))),
    )
    const failures = [
      pushes[1].reason,
      writes.find(({ reason }) => reason).reason,
      failureOf(() => store.closeSync()),
    ]
    store = BlobStore.openSync(`${path}/blobs`)
    assert(store.size === 2 && store.delete(idOf(1)))
    await store.flush()
    assert(store.readSync(idOf(0)).equals(patterned(500 * KIB)))
    return failures.map(({ code, systemCode }) => `${code} ${systemCode}`)
  }
  const path = scratchFolder(t)
  const prefix = withPrivateMounts(`mount -t tmpfs -o size=4m tmpfs ${path}`)
  t.deepEqual(await inProcess(t, fill, [path], { prefix }).result(), Array(3).fill('ERR_IO ENOSPC'))
})

linuxTest('after a failed sync both refuse writes, and reopen as they were', async (t) => {
  const fail = async (path) => {
    const open = () => [BStack.openSync(`${path}/stack`), BlobStore.openSync(`${path}/blobs`)]
    const [stack, store] = open()
    await Promise.all([stack.push('confirmed'), store.write(idOf(0), 'confirmed'), store.flush()])
    await store.write(idOf(0), 'lost')
    setFault('sync-fails')
    const outcomes = await Promise.allSettled([stack.pop(3), stack.push('lost'), store.flush()])
    setFault('sync-fails', false)
    outcomes.push(...(await Promise.allSettled([stack.push('refused'), store.write(idOf(1), 'refused')])))
    const [freshStack, freshStore] = open()
    await freshStack.push('!')
    assert.equal(failureOf(() => stack.peek(0)).systemCode, 'EIO')
    return [
      ...outcomes.map(({ reason }) => reason?.systemCode),
      `${freshStack.peek(0)} ${freshStore.readSync(idOf(0))}`,
    ]
  }
  t.deepEqual(await onFaultyDisk(t, fail), [...Array(5).fill('EIO'), 'confirmed! confirmed'])
})

linuxTest('concurrent pushes share their syncs', async (t) => {
  const count = async (path, atomicPush) => {
    const stack = BStack.openSync(`${path}/stack`, { atomicPush })
    setFault('syncs')
    await Promise.all(Array.from({ length: 64 }, () => stack.push('x')))
    return fs.statSync(`${process.env.FAULTS}/syncs`).size
  }
  t.deepEqual([await onFaultyDisk(t, count, true), await onFaultyDisk(t, count, false)], [2, 1])
})

linuxTest('while the disk stalls, neither blocks nor takes more than 256 MiB', async (t) => {
  const outrun = async (path) => {
    const [stack, store] = [
      BStack.openSync(`${path}/stack`),
      BlobStore.openSync(`${path}/blobs`, { io: 'threads' }),
    ]
    const [data, accepted] = [Buffer.alloc(512 * KIB), []]
    for (const call of [() => stack.push(data), () => store.write(idOf(0), data)]) {
      setFault('stalled')
      const outcomes = Promise.allSettled(Array.from({ length: 600 }, call))
      await sleep(20)
      setFault('stalled', false)
      accepted.push((await outcomes).findIndex(({ reason }) => reason?.code === 'ERR_OUT_OF_MEMORY'))
    }
    return accepted
  }
  t.deepEqual(await onFaultyDisk(t, outrun), [512, 512])
})

linuxTest('a stack finishes short writes', async (t) => {
  const push = async (path) => {
    const stack = BStack.openSync(`${path}/stack`)
    setFault('short-writes')
    await stack.push(patterned(100_000))
    return fs.readFileSync(stack.path).subarray(16).equals(patterned(100_000))
  }
  t.true(await onFaultyDisk(t, push))
})

linuxTest('where direct I/O is refused only at the first read, a blob store goes on buffered', async (t) => {
  const read = async (path) => {
    const store = BlobStore.openSync(path, { io: 'threads' })
    await store.write(idOf(0), patterned(100_000))
    setFault('direct-refused')
    return [(await store.read(idOf(0))).equals(patterned(100_000)), store.stats().direct]
  }
  t.deepEqual(await onFaultyDisk(t, read), [true, false])
})

mountTest('on a full disk, a blob store deletes and gives the space back, again and again', async (t) => {
  const empty = async (path) => {
    let store = BlobStore.openSync(`${path}/blobs`)
    for (let index = 0; index < 1000; index++) store.writeSync(idOf(index), Buffer.alloc(4 * KIB, 1))
    await store.close()
    const freedKib = []
    for (const first of [0, 100, 200]) {
      assert.equal(failureOf(() => fs.appendFileSync(`${path}/hog`, Buffer.alloc(8192 * KIB))).code, 'ENOSPC')
      store = BlobStore.openSync(`${path}/blobs`)
      for (let index = first; index < first + 100; index++) store.delete(idOf(index))
      await store.close()
      freedKib.push(fs.statfsSync(path).bavail * 4)
    }
    return [freedKib.every((kib) => kib > 380), BlobStore.openSync(`${path}/blobs`).size]
  }
  const path = scratchFolder(t)
  const prefix = withPrivateMounts(`mount -t tmpfs -o size=8m tmpfs ${path}`)
  t.deepEqual(await inProcess(t, empty, [path], { prefix }).result(), [true, 700])
})

mountTest("once a failed blob store is opened again, its old opener's reads give the failure", async (t) => {
  const reopen = async (path) => {
    const [old, id] = [BlobStore.openSync(`${path}/blobs`), Buffer.alloc(16)]
    old.writeSync(id, 'confirmed')
    old.flushSync()
    failureOf(() => fs.writeFileSync(`${path}/other`, Buffer.alloc(8 * MIB)))
    failureOf(() => old.writeSync(Buffer.alloc(16, 1), Buffer.alloc(400_000)))
    const before = `${await old.read(id)}`
    const fresh = BlobStore.openSync(old.path)
    return [before, await old.read(id).catch((error) => error.systemCode), `${await fresh.read(id)}`]
  }
  const path = scratchFolder(t)
  const prefix = withPrivateMounts(`mount -t tmpfs -o size=8m tmpfs ${path}`)
  t.deepEqual(await inProcess(t, reopen, [path], { prefix }).result(), ['confirmed', 'ENOSPC', 'confirmed'])
})
