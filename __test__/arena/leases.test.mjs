import fs from 'node:fs'

import test from 'ava'
import { SharedArena } from 'bytekeel'

import { KIB, patterned, sleep, until } from '../support/common.mjs'
import { inProcess, linuxTest } from '../support/processes.mjs'
import { closing, scratchArena, scratchName } from '../support/scratch.mjs'

/** Passes many chunks' worth through the arena, which overwrites all that is free for reuse. */
function churn(arena) {
  for (let count = 0; count < 50; count++) arena.acknowledge(arena.append(Buffer.alloc(20 * KIB, 0xff)))
}

test('a view is the shared memory itself, aligned for typed arrays', (t) => {
  const arena = scratchArena(t)
  arena.append('odd')
  const handle = arena.append(Float64Array.of(1.5, 2.5))
  const { bytes } = closing(t, SharedArena.attach(arena.name)).view(handle)
  t.deepEqual([...new Float64Array(bytes.buffer, bytes.byteOffset, 2)], [1.5, 2.5])
  arena.view(handle).bytes[0] = 7
  t.is(bytes[0], 7)
})

test("a view stays put through its own opener's acknowledgement, and then frees its chunk", (t) => {
  const arena = scratchArena(t, { decayMs: 0, cleanupIntervalMs: 0 })
  const handle = arena.append(patterned(40 * KIB))
  const views = [arena.view(handle), arena.view(handle)]
  t.true(arena.acknowledge(handle))
  t.is(arena.resolve(handle), undefined)
  for (const view of views) {
    churn(arena)
    arena.cleanup()
    t.true(view.bytes.equals(patterned(40 * KIB)))
    view.release()
  }
  arena.cleanup()
  t.false(arena.chunks().some(({ id }) => id === handle.pageId))
})

test('a view stays put through expiry', async (t) => {
  const arena = scratchArena(t, { ttlMs: 300 })
  const view = arena.view(arena.append(patterned(40 * KIB)))
  await until(() => arena.stats().expired === 1)
  churn(arena)
  t.true(view.bytes.equals(patterned(40 * KIB)))
})

test('a reservation is filled in place, and publishes its first bytes', (t) => {
  const arena = scratchArena(t)
  const reservation = arena.reserve(60 * KIB, { readers: 2 })
  const { bytes } = reservation
  const descriptor = fs.openSync(import.meta.filename)
  const size = fs.readSync(descriptor, bytes)
  fs.closeSync(descriptor)
  const handle = reservation.commit(size)
  t.deepEqual([bytes.length, reservation.bytes.length], [0, 0])
  t.true(arena.acknowledge(handle))
  t.deepEqual(arena.resolve(handle), fs.readFileSync(import.meta.filename))
  t.is(arena.append(Buffer.alloc(40 * KIB)).pageId, handle.pageId, 'the rest was given back')
})

test('a wrong size leaves a reservation open, and it commits only once', (t) => {
  const arena = scratchArena(t)
  for (const size of [-1, 0.5, NaN]) t.throws(() => arena.reserve(size), { code: 'ERR_OUT_OF_RANGE' })
  const reservation = arena.reserve(4)
  reservation.bytes.write('abcd')
  for (const size of [-1, 5, 0.5]) t.throws(() => reservation.commit(size), { code: 'ERR_OUT_OF_RANGE' })
  const handle = reservation.commit()
  t.throws(() => reservation.commit(), { code: 'ERR_CLOSED' })
  reservation.abort()
  t.is(arena.resolve(handle).toString(), 'abcd')
  t.is(arena.reserve(0).commit().size, 0)
})

test('aborting or disposing a reservation gives its room back', (t) => {
  const arena = scratchArena(t, { maxChunks: 1 })
  for (const end of ['abort', Symbol.dispose, 'abort']) {
    const reservation = arena.reserve(60 * KIB)
    const { bytes } = reservation
    t.throws(() => arena.reserve(60 * KIB), { code: 'ERR_OUT_OF_MEMORY' })
    reservation[end]()
    t.is(bytes.length, 0)
  }
  t.is(arena.stats().appends, 0)
})

test('a reservation that outlived the TTL is ERR_HANDLE_EXPIRED, swept or not', async (t) => {
  for (const cleanupIntervalMs of [0, 5]) {
    const reservation = scratchArena(t, { ttlMs: 20, cleanupIntervalMs }).reserve(8)
    await sleep(60)
    reservation.bytes.fill(1)
    t.throws(() => reservation.commit(), { code: 'ERR_HANDLE_EXPIRED' })
  }
})

test('leases that their user forgot end when their bytes are collected', async (t) => {
  const forget = async (name) => {
    const arena = SharedArena.create(name, { decayMs: 0 })
    const handle = arena.append('viewed')
    void [arena.reserve(100), arena.view(handle), arena.acknowledge(handle)]
    await until(() => {
      globalThis.gc()
      return arena.chunks().length === 0
    })
    return arena.stats().expired
  }
  t.is(await inProcess(t, forget, [scratchName(t)], { flags: ['--expose-gc'] }).result(), 0)
})

test("transferring a lease's bytes away harms nothing", async (t) => {
  const transfer = (name) => {
    const arena = SharedArena.create(name)
    const [view, reservation] = [arena.view(arena.append('viewed')), arena.reserve(4)]
    reservation.bytes.write('abcd')
    const originals = [view, reservation].map(({ bytes }) => bytes)
    const moved = originals.map(({ buffer }) => new Uint8Array(buffer.transfer()))
    const lengths = originals.map(({ length }) => length)
    const committed = arena.resolve(reservation.commit()).toString()
    arena.close()
    for (const bytes of moved) bytes.fill(1)
    return { lengths, committed }
  }
  // structuredClone would only copy such memory. Node 20 has the true transfer behind a flag.
  const flags = 'transfer' in ArrayBuffer.prototype ? [] : ['--harmony-rab-gsab-transfer']
  t.deepEqual(await inProcess(t, transfer, [scratchName(t)], { flags }).result(), {
    lengths: [0, 0],
    committed: 'abcd',
  })
})

linuxTest('under a limit on its data, a process can go on viewing one new arena after another', async (t) => {
  const churn = (name) => {
    for (let round = 0; round < 100; round++) {
      const arena = SharedArena.create(name, { chunkSize: 8 * MIB })
      arena.view(arena.append('x')).release()
      arena.close()
    }
    return 'done'
  }
  const prefix = ['prlimit', `--data=${768 * 2 ** 20}`]
  t.is(await inProcess(t, churn, [scratchName(t)], { prefix }).result(), 'done')
})
