import fs from 'node:fs'

import test from 'ava'
import { SharedArena } from 'bytekeel'

import { filesOf, KIB, MIB, patterned } from '../support/common.mjs'
import { linuxTest } from '../support/processes.mjs'
import { closing, scratchArena, scratchName } from '../support/scratch.mjs'

const OPENERS = ['create', 'attach', 'open']

test('a name is created once, attached to once it exists, and opened either way', (t) => {
  const name = scratchName(t)
  t.throws(() => SharedArena.attach(name), { code: 'ERR_NOT_FOUND', message: new RegExp(name) })
  const first = closing(t, SharedArena.open(name))
  t.throws(() => SharedArena.create(name), { code: 'ERR_EXISTS' })
  t.throws(() => SharedArena.remove(name), { code: 'ERR_LOCKED' })
  t.is(closing(t, SharedArena.open(name)).resolve(first.append('x')).toString(), 'x')
  t.like(first, { name, isShared: true })
})

test("the creator's settings hold for all, and the sweep interval is each opener's own", (t) => {
  const sizes = { chunkSize: 128 * KIB, pageSize: 256 * KIB, maxChunks: 5, prefetchThreshold: 0.5 }
  const settings = { ...sizes, decayMs: 7, ttlMs: Infinity, persist: false, mode: 0o640 }
  const arena = scratchArena(t, settings)
  t.deepEqual(arena.options, { ...settings, cleanupIntervalMs: 100 })
  const opener = closing(t, SharedArena.open(arena.name, { ttlMs: 1, cleanupIntervalMs: 0 }))
  t.deepEqual(opener.options, { ...settings, cleanupIntervalMs: 0 })
  t.deepEqual(closing(t, SharedArena.create(scratchName(t), arena.options)).options, arena.options)
})

test('presets size the pages of a heap arena, and leave shared chunks alone', (t) => {
  const { chunkSize } = closing(t, SharedArena.create(scratchName(t))).options
  const presets = {
    default: [MIB, 0.8, 5000],
    performance: [2 * MIB, 0.8, 7000],
    memoryEfficient: [MIB / 2, 0.9, 1000],
  }
  for (const [preset, [pageSize, prefetchThreshold, decayMs]] of Object.entries(presets)) {
    const heap = closing(t, SharedArena.heap(SharedArena.presets[preset]))
    heap.append('x')
    t.like(heap.options, { pageSize, prefetchThreshold, decayMs, ttlMs: 30_000, maxChunks: Infinity })
    t.deepEqual([heap.name, heap.isShared, heap.chunks()[0].capacity], [undefined, false, pageSize])
    t.is(
      closing(t, SharedArena.create(scratchName(t), SharedArena.presets[preset])).options.chunkSize,
      chunkSize,
    )
  }
})

test('a persistent arena outlives its openers, until it is removed', (t) => {
  const arena = scratchArena(t, { persist: true })
  const handle = arena.append('kept')
  const listing = () => SharedArena.list().find(({ name }) => name === arena.name)
  t.true(listing().inUse && listing().bytes > 64 * KIB)
  arena.close()
  t.false(listing().inUse)
  t.throws(() => SharedArena.create(arena.name), { code: 'ERR_EXISTS' })
  const again = SharedArena.attach(arena.name)
  t.is(again.resolve(handle).toString(), 'kept')
  again.close()
  t.deepEqual([SharedArena.remove(arena.name), SharedArena.remove(arena.name), listing()], [2, 0, undefined])
})

test('a handle of an earlier arena of the same name resolves to nothing', (t) => {
  const earlier = scratchArena(t)
  const handle = earlier.append('old')
  earlier.close()
  const later = closing(t, SharedArena.create(earlier.name))
  later.append('new')
  t.is(later.resolve(handle), undefined)
})

linuxTest("removing an arena leaves similar names, and other programs' files, alone", (t) => {
  const arena = scratchArena(t, { persist: true })
  arena.append('x')
  arena.close()
  const neighbour = closing(t, SharedArena.create(`${arena.name}_data_0`))
  neighbour.append('x')
  const stranger = `/dev/shm/${arena.name}_data_9`
  fs.writeFileSync(stranger, '\0'.repeat(100) + 'not a chunk')
  t.teardown(() => fs.rmSync(stranger))
  t.is(SharedArena.remove(arena.name), 2)
  t.deepEqual(
    filesOf(arena.name),
    ['data_0_ctrl', 'data_0_data_0', 'data_9'].map((end) => `${arena.name}_${end}`),
  )
})

linuxTest('the files have the mode asked for, whatever the umask', (t) => {
  for (const mode of [undefined, 0o666]) {
    const arena = scratchArena(t, { mode })
    arena.append('x')
    const modes = filesOf(arena.name).map((file) => fs.statSync(`/dev/shm/${file}`).mode & 0o777)
    t.deepEqual(modes, [mode ?? 0o600, mode ?? 0o600])
  }
})

test('bad names are refused, and the longest works', (t) => {
  const longest = scratchName(t).padEnd(process.platform === 'linux' ? 239 : 64, 'x')
  const arena = closing(t, SharedArena.create(longest))
  t.is(arena.resolve(arena.append('x')).length, 1)
  const byName = [...OPENERS, 'remove'].map((call) => SharedArena[call])
  for (const call of [...byName, (name) => arena.channel(name)]) {
    for (const name of ['', 'a/b', '/a', '../a', 'a\0b', '\ud800', 'é'.repeat(128)]) {
      t.throws(() => call(name), { name: 'TypeError', code: 'ERR_INVALID_ARG_VALUE' })
    }
    for (const name of [undefined, 5, {}]) t.throws(() => call(name), { code: 'ERR_INVALID_ARG_TYPE' })
  }
  t.throws(() => SharedArena.create(`${longest}x`), { code: 'ERR_INVALID_ARG_VALUE', message: /at most/ })
})

test('bad options are refused by name, with nothing created', (t) => {
  const name = scratchName(t)
  const refusals = {
    ERR_INVALID_ARG_VALUE: { chunksize: [MIB], ttl: [5] },
    ERR_INVALID_ARG_TYPE: { chunkSize: ['1', null], persist: [1], ttlMs: [5n] },
    ERR_OUT_OF_RANGE: {
      chunkSize: [0, 64 * KIB - 1, 2 ** 31 + 1, 2 ** 32 + MIB, MIB + 0.5, Infinity],
      pageSize: [1],
      maxChunks: [0, -1, 1.5],
      prefetchThreshold: [-0.1, 1.1, NaN],
      decayMs: [-1],
      ttlMs: [0, NaN],
      mode: [0o400, 0o1777],
      cleanupIntervalMs: [-1, 2 ** 31],
    },
  }
  const calls = [(options) => SharedArena.create(name, options), (options) => SharedArena.open(name, options)]
  for (const [code, valuesByOption] of Object.entries(refusals)) {
    for (const [option, values] of Object.entries(valuesByOption)) {
      for (const value of values) {
        for (const call of [...calls, SharedArena.heap]) {
          t.throws(() => call({ [option]: value }), { code, message: new RegExp(option) })
        }
      }
    }
  }
  t.throws(() => SharedArena.attach(name, { ttlMs: 5 }), { code: 'ERR_INVALID_ARG_VALUE' })
  t.throws(() => new SharedArena(), { code: 'ERR_INVALID_ARG_VALUE' })
  t.is(SharedArena.remove(name), 0)
})

/** A closed, persistent arena whose control object is then replaced. */
function withControl(t, change) {
  const arena = scratchArena(t, { persist: true })
  arena.close()
  const path = `/dev/shm/${arena.name}_ctrl`
  const bytes = change(fs.readFileSync(path))
  fs.writeFileSync(path, bytes)
  t.teardown(() => fs.rmSync(path, { force: true }))
  return { name: arena.name, path, bytes }
}

linuxTest('a control object that is foreign, or of another version, is refused and untouched', (t) => {
  const ofVersion = (version) => (bytes) => bytes.fill(version, 8, 9)
  for (const change of [() => Buffer.from('hi'), () => patterned(4096), ofVersion(1), ofVersion(4)]) {
    const { name, path, bytes } = withControl(t, change)
    for (const call of [...OPENERS, 'remove']) {
      t.is(t.throws(() => SharedArena[call](name), { code: 'ERR_UNSUPPORTED_FORMAT' }).path, path)
    }
    t.deepEqual(fs.readFileSync(path), bytes)
  }
})

linuxTest('a control object that is truncated or damaged is ERR_CORRUPT, and can be removed', (t) => {
  const truncations = [4, 8, 12, 100, 128, 4096, -1].map((length) => (bytes) => bytes.subarray(0, length))
  for (const change of [...truncations, (bytes) => bytes.fill(0, 12, 16)]) {
    const { name, path, bytes } = withControl(t, change)
    for (const call of OPENERS) t.throws(() => SharedArena[call](name), { code: 'ERR_CORRUPT' })
    t.deepEqual(fs.readFileSync(path), bytes)
    t.is(SharedArena.remove(name), 1)
  }
})

linuxTest('what a creator left before it had finished is no arena, and is replaced', (t) => {
  const unfinished = (bytes) => bytes.fill('BKUNDONE', 0, 8)
  for (const change of [() => Buffer.alloc(0), (bytes) => bytes.fill(0), unfinished]) {
    for (const call of ['create', 'open']) {
      const { name } = withControl(t, change)
      t.throws(() => SharedArena.attach(name), { code: 'ERR_NOT_FOUND' })
      t.false(closing(t, SharedArena[call](name)).options.persist)
    }
  }
})

linuxTest("another program's file that only starts with zeros is left alone", (t) => {
  const name = scratchName(t)
  const file = `/dev/shm/${name}_ctrl`
  fs.writeFileSync(file, Buffer.concat([Buffer.alloc(2 ** 20), Buffer.from('data')]))
  t.teardown(() => fs.rmSync(file))
  for (const call of ['create', 'open', 'attach', 'remove'])
    t.throws(() => SharedArena[call](name), { code: 'ERR_UNSUPPORTED_FORMAT' })
})
