// Opening, sharing, closing and copying a tree; its files, and damage to them.

import fs from 'node:fs'
import { join } from 'node:path'
import { isDeepStrictEqual } from 'node:util'

import test from 'ava'
import { AppendLog, BlobStore, PathTree } from 'bytekeel'

import { contentsOf, flipByte, KIB, MIB, patterned } from '../support/common.mjs'
import { closing, scratchFixture, scratchFolder, scratchTree } from '../support/scratch.mjs'

function fill(tree, count, size = KIB) {
  for (let index = 0; index < count; index++) tree.put(`${100_000 + index}`, patterned(size, index))
  return tree
}

test('missing folders are created, unless read-only or the options are wrong', async (t) => {
  const path = join(scratchFolder(t), 'a/b')
  for (const [options, code] of [
    [{ readOnly: true }, 'ERR_NOT_FOUND'],
    [{ cacheSize: 1 }, 'ERR_INVALID_ARG_VALUE'],
    [{ cacheBytes: 0 }, 'ERR_OUT_OF_RANGE'],
    [{ valueEncoding: 'hex' }, 'ERR_INVALID_ARG_VALUE'],
    [{ keyEncoding: 'json' }, 'ERR_INVALID_ARG_VALUE'],
  ]) {
    t.throws(() => PathTree.openSync(path, options), { code })
    await t.throwsAsync(PathTree.open(path, options), { code })
  }
  t.false(fs.existsSync(path))
  t.like(closing(t, await PathTree.open(path, { io: 'threads', direct: false })).stats(), {
    io: 'threads',
    direct: false,
    keys: 0,
  })
})

test('another kind of store, and a newer format, are refused and untouched', (t) => {
  const [log, newer, tree] = [
    scratchFixture(t, 'log-v1'),
    scratchFixture(t, 'tree-v1'),
    scratchFixture(t, 'tree-v1'),
  ]
  flipByte(join(newer, 'tree.meta'), 8)
  for (const [Store, path] of [
    [PathTree, log],
    [PathTree, newer],
    [AppendLog, tree],
    [BlobStore, tree],
  ]) {
    const before = contentsOf(path)
    t.throws(() => Store.openSync(path), { code: 'ERR_UNSUPPORTED_FORMAT' })
    t.true(isDeepStrictEqual(contentsOf(path), before))
  }
})

test('openers in one process share an engine, each with its own encodings', async (t) => {
  const first = scratchTree(t, { cacheBytes: 4 * MIB }, { k: '[1]' })
  const second = closing(t, await PathTree.open(first.path, { valueEncoding: 'json' }))
  t.throws(() => PathTree.openSync(first.path, { cacheBytes: MIB }), { code: 'ERR_INVALID_ARG_VALUE' })
  await first.close()
  t.deepEqual(second.get('k'), [1])
})

test('after close every call is ERR_CLOSED, and what was pending is confirmed', async (t) => {
  const [tree, copy] = [scratchTree(t, {}, { a: '', b: '' }), scratchFolder(t)]
  const [keys, pending] = [tree.keys(), [tree.flush(), tree.checkpoint(), tree.backup(copy)]]
  keys.next()
  await Promise.all([tree.close(), tree.close(), ...pending])
  for (const name of [
    'get',
    'has',
    'put',
    'delete',
    'count',
    'deletePrefix',
    'renamePrefix',
    'longestPrefix',
    'flushSync',
    'refresh',
    'stats',
  ])
    t.throws(() => tree[name]('a', 'b'), { code: 'ERR_CLOSED' })
  for (const call of [
    () => tree.size,
    () => keys.next(),
    () => tree.entries(),
    () => tree.list(''),
    () => tree.batch([]),
  ])
    t.throws(call, { code: 'ERR_CLOSED' })
  for (const call of [tree.flush(), tree.checkpoint(), tree.backup(copy)])
    await t.throwsAsync(call, { code: 'ERR_CLOSED' })
  t.is(closing(t, PathTree.openSync(copy)).size, 2)
})

test('a read-only opener sees what is durable, and changes nothing', async (t) => {
  const writer = scratchTree(t, { flushIntervalMs: Infinity }, { durable: '' })
  await writer.flush()
  writer.put('staged', '')
  const reader = closing(t, await PathTree.open(writer.path, { readOnly: true }))
  t.deepEqual([...reader.keys()], ['durable'])
  await writer.close()
  const before = contentsOf(writer.path)
  reader.refresh()
  t.deepEqual([...reader.keys()], ['durable', 'staged'])
  for (const name of ['put', 'delete', 'deletePrefix', 'renamePrefix'])
    t.throws(() => reader[name]('durable', 'b'), { code: 'ERR_READ_ONLY' })
  await t.throwsAsync(reader.checkpoint(), { code: 'ERR_READ_ONLY' })
  await reader.close()
  t.true(isDeepStrictEqual(contentsOf(writer.path), before))
})

test('opening reads no blob, and the cache and the log stay bounded', async (t) => {
  const [tree, value] = [scratchTree(t, { cacheBytes: 4 * MIB }), patterned(16 * KIB)]
  const most = { cachedBytes: 0, logBytes: 0 }
  for (let index = 0; index < 10_000; index++) {
    tree.put(`${10_000 + (index % 1000)}`, value)
    for (const name in most) most[name] = Math.max(most[name], tree.stats()[name])
  }
  // A sample may catch a checkpoint as it replaces a shard. The Rust tests, with no thread for that, allow nothing.
  t.true(most.cachedBytes <= 5 * MIB && most.logBytes <= 129 * MIB, JSON.stringify(most))
  await tree.close()
  const reopened = closing(t, PathTree.openSync(tree.path))
  t.is(reopened.count(''), 1000)
  t.like(reopened.stats(), { keys: 1000, cachedBytes: 0, logBytes: 0 })
})

test('a backup taken beside writes is one instant, and goes only into an empty folder', async (t) => {
  const [tree, copy] = [fill(scratchTree(t), 5000), join(scratchFolder(t), 'new')]
  const backup = tree.backup(copy).then(() => 'done')
  for (let round = 0; (await Promise.race([backup, new Promise(setImmediate)])) !== 'done'; round++)
    tree.rename(`${100_000 + (round % 5000)}`, `moved ${round}`)
  const values = (opener) =>
    Array.from(opener.entries(), ([, value]) => value.toString('hex', 0, 8)).toSorted()
  t.deepEqual(values(closing(t, PathTree.openSync(copy))), values(tree))
  for (const taken of [copy, tree.path]) await t.throwsAsync(tree.backup(taken), { code: 'ERR_EXISTS' })
})

test("a backup is refused inside the tree's own folder, by whatever path", async (t) => {
  const [tree, link] = [scratchTree(t, {}, { a: '1' }), join(scratchFolder(t), 'link')]
  fs.symlinkSync(tree.path, link)
  const before = fs.readdirSync(tree.path, { recursive: true }).filter((name) => !name.endsWith('.seg'))
  for (const inside of [join(tree.path, 'backup'), join(tree.path, 'packs/a/b'), join(link, 'backup')])
    await t.throwsAsync(tree.backup(inside), { code: 'ERR_OUT_OF_RANGE', message: /outside the tree's own/ })
  t.deepEqual(
    fs.readdirSync(tree.path, { recursive: true }).filter((name) => !name.endsWith('.seg')),
    before,
  )
})

test('a damaged block is ERR_CORRUPT where it is read, and the others still serve', (t) => {
  const tree = fill(scratchTree(t), 2000)
  tree.closeSync()
  const [name] = Object.entries(contentsOf(tree.path)).find(([, bytes]) =>
    bytes.includes(patterned(KIB, 1000)),
  )
  const file = join(tree.path, name)
  flipByte(file, fs.readFileSync(file).indexOf(patterned(KIB, 1000)))
  const reopened = closing(t, PathTree.openSync(tree.path))
  for (const call of [
    () => reopened.get('101000'),
    () => reopened.put('101000', ''),
    () => [...reopened.keys()],
  ])
    t.like(t.throws(call, { message: /offset \d+/ }), { code: 'ERR_CORRUPT', path: file })
  reopened.put('new', '')
  t.deepEqual([reopened.get('100000'), reopened.get('101999')], [patterned(KIB, 0), patterned(KIB, 1999)])
})

// The first has nodes of every kind. The second has shards of several runs, with tombstones and a long key. Each has a
// large value, and a record of each kind in its log. The third is the first, with a catalog of format 2 that still names its blobs.
for (const version of [1, 2, '2-on-blobs']) {
  const wanted = { '': 'root', large: 'L'.repeat(600_000), logged: 'put', renamed: 'key', 'new/a': 'prefix' }
  for (const children of [3, 10, 30, 100]) {
    for (let label = 0; label < children; label++)
      wanted[`${children}/${String.fromCharCode(label)}`] = `${label}`.padEnd(4000)
  }
  if (version === 2) wanted['k'.repeat(65_535)] = 'longest'
  const contentOf = (tree) => [
    tree.size,
    Object.fromEntries(tree.entries()),
    Object.keys(wanted).map((key) => tree.get(key)),
  ]
  const whole = [Object.keys(wanted).length, wanted, Object.values(wanted)]

  test(`a tree of format version ${version} opens whole, and a reader changes nothing`, (t) => {
    const path = scratchFixture(t, `tree-v${version}`)
    const [before, open] = [
      contentsOf(path),
      (readOnly) => PathTree.openSync(path, { readOnly, valueEncoding: 'utf8' }),
    ]
    t.deepEqual(contentOf(closing(t, open(true))), whole)
    t.true(isDeepStrictEqual(contentsOf(path), before))
    const writer = open(false)
    t.deepEqual(contentOf(writer), whole)
    t.false(fs.existsSync(join(path, 'blobs')))
    writer.closeSync()
    t.deepEqual(contentOf(closing(t, open(false))), whole)
  })
}

test('a tree of format version 3 opens whole, and its counts are exact', (t) => {
  const path = scratchFixture(t, 'tree-v3')
  const wanted = Array.from({ length: 600 }, (_, index) => [
    `key/${1000 + index}`,
    (index % 3 === 0 ? 'new' : 'old').repeat(600),
  ])
  t.is(fs.readFileSync(join(path, 'tree.meta'))[8], 3)
  for (const readOnly of [true, false, false]) {
    const tree = PathTree.openSync(path, { readOnly, valueEncoding: 'utf8' })
    t.deepEqual([tree.size, tree.count('key/12'), [...tree.entries()]], [600, 100, wanted])
    tree.closeSync()
  }
  t.is(fs.readFileSync(join(path, 'tree.meta'))[8], 2)
})
