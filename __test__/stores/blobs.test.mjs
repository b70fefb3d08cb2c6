// The blob store, in one process.

import fs from 'node:fs'
import { join } from 'node:path'

import test from 'ava'
import { BlobStore } from 'bytekeel'

import { contentsOf, idOf, KIB, MIB, patterned } from '../support/common.mjs'
import { linuxTest } from '../support/processes.mjs'
import { closing, scratchBlobs, scratchFixture, scratchFolder, scratchLog } from '../support/scratch.mjs'

const SLOT = BlobStore.maxBlobSize
const diskBytes = (store) => fs.statSync(join(store.path, 'blobs.dat')).blocks * 512

for (const options of [{}, { io: 'threads' }, { direct: false }]) {
  test(`blobs of every size show at once, and come back after reopening, with ${JSON.stringify(options)}`, async (t) => {
    const store = scratchBlobs(t, options)
    const blobs = [0, 1, 4095, 4096, 4097, SLOT - 1, SLOT, ...Array(60).fill(100 * KIB)].map(patterned)
    const writes = blobs.map((data, index) => store[index % 9 ? 'write' : 'writeSync'](idOf(index), data))
    const check = async (opened) => {
      const target = Buffer.alloc(SLOT)
      t.deepEqual([opened.size, opened.ids()], [blobs.length, blobs.map((_, index) => idOf(index))])
      const reads = blobs.map((data, index) => {
        t.true(opened.readSync(idOf(index)).equals(data))
        t.true(target.subarray(0, opened.readIntoSync(idOf(index), target)).equals(data))
        return opened.read(idOf(index))
      })
      t.true((await Promise.all(reads)).every((read, index) => read.equals(blobs[index])))
      for (const [index, data] of blobs.entries())
        t.true(target.subarray(0, await opened.readInto(idOf(index), target)).equals(data))
      t.deepEqual([await opened.read(idOf(99)), opened.readSync(idOf(99))], [undefined, undefined])
      for (const call of ['readInto', 'readIntoSync']) t.is(await opened[call](idOf(99), target), undefined)
    }
    await check(store)
    await Promise.all([store.close(), ...writes])
    for (const readOnly of [true, false])
      await check(closing(t, await BlobStore.open(store.path, { ...options, readOnly })))
  })
}

test('writes, deletes and reads take effect in call order, with the bytes as they were', async (t) => {
  const [store, id, data] = [scratchBlobs(t), idOf(1), Buffer.from('first')]
  const calls = [store.write(id, data)]
  data.fill(0)
  calls.push(
    store.read(id),
    store.write(id, 'second'),
    store.read(id),
    store.delete(id),
    store.delete(id),
    store.read(id),
  )
  t.deepEqual((await Promise.all(calls)).map(String), [
    'undefined',
    'first',
    'undefined',
    'second',
    'true',
    'false',
    'undefined',
  ])
  t.false(store.has(id))
})

test('readInto gives the blob as of its call, and touches no memory but its own part of the target', async (t) => {
  const [store, id, memory] = [scratchBlobs(t), idOf(1), Buffer.alloc(16, '.')]
  store.writeSync(id, 'first')
  const reading = store.readInto(id, new DataView(memory.buffer, memory.byteOffset + 2, 8))
  store.writeSync(id, 'second')
  t.is(await reading, 5)
  await t.throwsAsync(store.readInto(id, memory.subarray(8, 13)), { code: 'ERR_OUT_OF_RANGE' })
  await t.throwsAsync(store.readInto(id, 'text'), { code: 'ERR_INVALID_ARG_TYPE' })
  t.is(memory.toString(), '..first.........')

  const target = new Uint8Array(SLOT)
  const overtaken = store.readInto(id, target)
  const moved = structuredClone(target, { transfer: [target.buffer] })
  await t.throwsAsync(overtaken, { code: 'ERR_OUT_OF_RANGE' })
  t.true(moved.every((byte) => byte === 0))

  const last = store.readInto(id, memory)
  store.closeSync()
  t.is(memory.toString('latin1', 0, await last), 'second')
})

test('every form of an id names the same blob, and wrong arguments change nothing', async (t) => {
  const [store, hex] = [scratchBlobs(t), '0123456789abcdef0123456789abcdef']
  store.writeSync('01234567-89AB-cdef-0123-456789ABCDEF', 'blob')
  t.true([hex, hex.toUpperCase(), Buffer.from(hex, 'hex')].every((id) => store.has(id)))
  for (const id of ['', hex.slice(1), `${hex}\n`, `-${hex}`, hex.replace('0', 'g'), Buffer.alloc(15)]) {
    await t.throwsAsync(store.write(id, 'x'), { code: 'ERR_INVALID_ARG_VALUE' })
  }
  t.throws(() => store.delete(1), { code: 'ERR_INVALID_ARG_TYPE' })
  t.throws(() => store.writeSync(hex), { code: 'ERR_INVALID_ARG_TYPE' })
  t.throws(() => store.writeSync(hex, Buffer.alloc(SLOT + 1)), { code: 'ERR_DATA_TOO_LARGE' })
  await t.throwsAsync(store.write(hex, Buffer.alloc(SLOT + 1)), { code: 'ERR_DATA_TOO_LARGE' })
  t.throws(() => store.readIntoSync(hex, Buffer.alloc(3)), { code: 'ERR_OUT_OF_RANGE' })
  t.deepEqual([store.ids(), store.readSync(hex).toString()], [[hex], 'blob'])
})

linuxTest(
  'a short blob takes only its own blocks, freed slots are reused, and their space goes back',
  (t) => {
    const store = scratchBlobs(t)
    const writeAll = (size) => {
      for (let index = 0; index < 10; index++) store.writeSync(idOf(index), patterned(size))
      store.flushSync()
    }
    for (let index = 0; index < 10; index++)
      for (const size of [SLOT, 1]) store.writeSync(idOf(index), patterned(size))
    store.flushSync()
    t.true(diskBytes(store) < 100 * KIB)
    for (const id of store.ids()) store.delete(id)
    store.flushSync()
    writeAll(100)
    t.true(diskBytes(store) < 100 * KIB)
    for (let round = 0; round < 5; round++) writeAll(SLOT)
    t.like(store.stats(), { blobs: 10, freeSlots: 10, fileBytes: 20 * SLOT })
    t.true(diskBytes(store) < 5.1 * MIB)
    for (const id of store.ids()) store.delete(id)
    store.flushSync()
    t.like(store.stats(), { blobs: 0, freeSlots: 0, fileBytes: 0 })
  },
)

test('a reader sees whole flushes, and takes no reused slot for damage', async (t) => {
  const writer = scratchBlobs(t)
  writer.writeSync(idOf(1), 'old')
  const flushed = writer.flush()
  writer.writeSync(idOf(2), 'after the flush was called')
  await flushed
  const readers = [1, 2, 3].map(() => closing(t, BlobStore.openSync(writer.path, { readOnly: true })))
  t.deepEqual(readers[0].ids(), [idOf(1)])
  writer.writeSync(idOf(1), 'new')
  writer.flushSync()
  writer.writeSync(idOf(3), 'in the old slot')
  t.deepEqual([readers[0].readSync(idOf(1)), await readers[1].read(idOf(1))].map(String), ['new', 'new'])
  readers[2].refresh()
  t.is(readers[2].size, 2)
})

test('a flipped byte is ERR_CORRUPT with its file and offset, and spoils no other blob', async (t) => {
  const store = scratchBlobs(t)
  for (const index of [0, 1]) store.writeSync(idOf(index), patterned(5000, index))
  store.closeSync()
  const path = join(store.path, 'blobs.dat')
  const bytes = fs.readFileSync(path)
  bytes[SLOT + 4999] ^= 1
  fs.writeFileSync(path, bytes)
  for (const readOnly of [true, false]) {
    const damaged = closing(t, BlobStore.openSync(store.path, { readOnly }))
    t.like(
      t.throws(() => damaged.readSync(idOf(1)), { message: /offset 524288/ }),
      { code: 'ERR_CORRUPT', path },
    )
    await t.throwsAsync(damaged.read(idOf(1)), { code: 'ERR_CORRUPT' })
    t.deepEqual(damaged.readSync(idOf(0)), patterned(5000, 0))
  }
})

test('a manifest or data file that is missing or cut short is ERR_CORRUPT, never an empty store', (t) => {
  for (const name of ['manifest.bin', 'blobs.dat']) {
    for (const spoil of [fs.rmSync, fs.truncateSync]) {
      const path = scratchFixture(t, 'blobs-v1')
      spoil(join(path, name))
      const before = Object.values(contentsOf(path))
      t.throws(() => BlobStore.openSync(path), { code: 'ERR_CORRUPT' })
      t.throws(() => closing(t, BlobStore.openSync(path, { readOnly: true })).readSync(idOf(2)), {
        code: 'ERR_CORRUPT',
      })
      t.true(Buffer.concat(Object.values(contentsOf(path))).equals(Buffer.concat(before)))
    }
  }
})

test("someone else's folder, another kind of store and a newer format are refused", (t) => {
  const [foreign, newer] = [scratchFolder(t), scratchFixture(t, 'blobs-v1')]
  fs.writeFileSync(join(foreign, 'manifest.bin'), 'a list of my own')
  fs.writeFileSync(join(newer, 'manifest.bin'), contentsOf(newer)['manifest.bin'].fill(2, 8, 9))
  for (const path of [foreign, newer, scratchLog(t).path]) {
    for (const readOnly of [true, false])
      t.throws(() => BlobStore.openSync(path, { readOnly }), { code: 'ERR_UNSUPPORTED_FORMAT' })
  }
  t.deepEqual(fs.readdirSync(foreign), ['manifest.bin'])
})

test('a store with a trailer of version 1 opens whole', (t) => {
  const store = closing(t, BlobStore.openSync(scratchFixture(t, 'blobs-v1')))
  t.deepEqual(
    store.ids().map((id) => [id, store.readSync(id).toString()]),
    [
      [idOf(0), ''],
      [idOf(2), 'two'],
      [idOf(3), 'three'.repeat(1000)],
    ],
  )
  t.is(store.stats().freeSlots, 1)
})

test('a close ends every call that came before it well, even a write that was deleted', async (t) => {
  const store = scratchBlobs(t, { io: 'threads' })
  const writes = Array.from({ length: 300 }, (_, index) => store.write(idOf(index), 'x'))
  for (const id of store.ids()) store.delete(id)
  store.closeSync()
  await t.notThrowsAsync(Promise.all(writes))
})

test('opening gives back what a crash left past the last flush', (t) => {
  const path = scratchFixture(t, 'blobs-v1')
  fs.appendFileSync(join(path, 'blobs.dat'), Buffer.alloc(MIB, 1))
  t.is(closing(t, BlobStore.openSync(path)).stats().fileBytes, 4 * SLOT)
})
