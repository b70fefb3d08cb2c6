// Snapshots, and getMany.

import { isDeepStrictEqual } from 'node:util'

import test from 'ava'
import { PathTree } from 'bytekeel'

import { KIB, MIB, patterned } from '../support/common.mjs'
import { inProcess, inWorker } from '../support/processes.mjs'
import { closing, scratchFolder, scratchTree } from '../support/scratch.mjs'

const TEXT = { valueEncoding: 'utf8' }
const LARGE = 'L'.repeat(100 * KIB)

test('a snapshot answers every read as the tree did, through writes, checkpoints and compaction', async (t) => {
  const tree = scratchTree(t, TEXT, { a: '1', 'a/b': '2', 'a/c/d': LARGE, z: '4' })
  const answersOf = async (source) => [
    source.size,
    ['a/c/d', 'new'].map((key) => [source.get(key), source.has(key)]),
    await source.getMany(['z', 'new', 'a/c/d', 'z']),
    [...source.entries({ reverse: true })],
    [...source.keys({ prefix: 'a/' })],
    source.list('a/'),
    source.count('a'),
    source.longestPrefix('a/b/c'),
  ]
  const [snapshot, before] = [tree.snapshot(), await answersOf(tree)]
  for (const change of [
    () => tree.put('a/c/d', 'replaced'),
    () => tree.renamePrefix('a/', 'new'),
    () => tree.checkpoint(),
    () => tree.deletePrefix(''),
    () => tree.compact(),
  ]) {
    await change()
    t.deepEqual(await answersOf(snapshot), before)
  }
})

test('a snapshot and its iterators end at its release, or when its tree closes', async (t) => {
  const tree = scratchTree(t, TEXT, { a: '1', b: '2' })
  for (const end of [(it) => it.release(), (it) => it[Symbol.dispose](), () => tree.closeSync()]) {
    const snapshot = tree.snapshot()
    const keys = snapshot.keys()
    keys.next()
    end(snapshot)
    for (const call of [
      () => snapshot.size,
      () => snapshot.get('a'),
      () => snapshot.keys(),
      () => keys.next(),
    ])
      t.throws(call, { code: 'ERR_CLOSED' })
    await t.throwsAsync(snapshot.getMany([]), { code: 'ERR_CLOSED' })
    snapshot.release()
  }
  t.throws(() => tree.snapshot(), { code: 'ERR_CLOSED' })
})

test('an opener has a bounded number of snapshots', (t) => {
  const tree = scratchTree(t)
  const snapshots = Array.from({ length: 2 ** 20 }, () => tree.snapshot())
  t.throws(() => tree.snapshot(), { code: 'ERR_OUT_OF_MEMORY' })
  snapshots[0].release()
  t.is(tree.snapshot().size, 0)
})

test('a snapshot that is garbage gives its space back, but not while its iterator lives', async (t) => {
  const forget = async (path) => {
    const tree = PathTree.openSync(path)
    const packs = () => fs.readdirSync(`${path}/packs`).filter((name) => name.endsWith('.pack')).length
    const collect = () =>
      sleep(10)
        .then(() => gc())
        .then(() => sleep(10))
        .then(() => tree.compact())
    for (let index = 0; index < 100; index++) tree.put(`${index}`, patterned(40 * KIB, index))
    const held = [tree.snapshot().entries()]
    tree.deletePrefix('')
    await collect()
    const count = [...held.pop()].length
    for (let round = 0; round < 100 && packs() > 0; round++) await collect()
    return [count, packs()]
  }
  t.deepEqual(await inProcess(t, forget, [scratchFolder(t)], { flags: ['--expose-gc'] }).result(), [100, 0])
})

test("a reader's snapshot outlasts the writer's compaction, and the reader's refresh", async (t) => {
  const writer = scratchTree(t, TEXT, { small: 'old', large: LARGE })
  await writer.checkpoint()
  const reader = closing(t, PathTree.openSync(writer.path, { ...TEXT, readOnly: true }))
  const snapshot = reader.snapshot()
  writer.deletePrefix('')
  await writer.compact()
  reader.refresh()
  t.deepEqual([reader.size, Object.fromEntries(snapshot.entries())], [0, { small: 'old', large: LARGE }])
})

test('getMany answers as get does, for any number and kind of keys and any size of values', async (t) => {
  const [tree, sizes] = [scratchTree(t), [0, 1, 7, 300, 4096, 4097, 40 * KIB]]
  const kinds = [
    (n) => `${n}`,
    (n) => `é${n}😁`,
    (n) => Buffer.from([255, n >> 8, n]),
    (n) => `${n}`.padEnd(30_000, 'k'),
  ]
  for (const [kindCount, sizeCount] of [
    [1, 4],
    [1, 5],
    [2, 4],
    [3, 7],
    [4, 4],
  ]) {
    const keys = Array.from({ length: 700 }, (_, n) => kinds[n % kindCount](n))
    for (const [n, key] of keys.entries()) {
      if (n % 11 === 0) tree.delete(key)
      else tree.put(key, patterned(sizes[n % sizeCount], n))
    }
    for (const source of [tree, tree.snapshot()]) {
      for (const some of [0, 1, 17, 256, 257, 700].map((count) => keys.slice(0, count)))
        t.true(
          isDeepStrictEqual(
            await source.getMany(some),
            some.map((key) => tree.get(key)),
          ),
        )
    }
  }
})

test("getMany sees one instant, beside another thread's batches", async (t) => {
  const tree = scratchTree(t, { cacheBytes: MIB })
  const keys = Array.from({ length: 2000 }, (_, index) => `${index}`)
  const rewrite = (path) => {
    const shared = PathTree.openSync(path)
    for (let round = 0; ; round++) {
      const value = Buffer.alloc(500, round)
      shared.batch(Array.from({ length: 2000 }, (_, index) => ({ type: 'put', key: `${index}`, value })))
      if (round === 0) tellParent('started')
    }
  }
  const worker = inWorker(t, rewrite, [tree.path])
  await worker.hear()
  for (const rounds = new Set(); rounds.size < 10;) {
    const found = new Set((await tree.getMany(keys)).map((value) => value[0]))
    t.is(found.size, 1)
    rounds.add(...found)
  }
  await worker.kill()
})

test('getMany takes its keys at the call, and finishes before the close', async (t) => {
  // Values this large are never read on the caller's thread.
  const values = [0, 1, 2].map((seed) => patterned(3 * MIB, seed))
  const [tree, key] = [
    scratchTree(t, {}, { a: values[0], b: values[1], c: values[2], d: 'small' }),
    Buffer.from('a'),
  ]
  const reading = tree.getMany([key, 'absent', 'c', 'd', 'b'])
  key.fill('b')
  tree.deletePrefix('')
  await tree.close()
  const [a, absent, c, d, b] = await reading
  t.true(Buffer.concat([a, b, c]).equals(Buffer.concat(values)))
  t.deepEqual([absent, `${d}`], [undefined, 'small'])
})

test('getMany refuses what is not a list of keys', async (t) => {
  const tree = scratchTree(t)
  for (const keys of [undefined, 'a', new Set('a'), ['a', 1], Array(1)])
    await t.throwsAsync(tree.getMany(keys), { code: 'ERR_INVALID_ARG_TYPE' })
})
