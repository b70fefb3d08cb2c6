// `verify` and `salvage`.

import fs from 'node:fs'
import { join } from 'node:path'

import test from 'ava'
import { AppendLog, BlobStore, PathTree } from 'bytekeel'

import { contentsOf, flipByte, idOf, KIB, patterned, textsOf } from '../support/common.mjs'
import { linuxTest } from '../support/processes.mjs'
import { bytekeel, COMMAND, onTerminal, reported } from '../support/programs.mjs'
import {
  closing,
  scratchBlobs,
  scratchFixture,
  scratchFolder,
  scratchLog,
  scratchStack,
  scratchTree,
} from '../support/scratch.mjs'

const keyOf = (index) => `folder/${10_000 + index}`
const valueOf = (index) => `value of ${10_000 + index}.`.padEnd(200)
const INDICES = Array.from({ length: 8000 }, (_, index) => index)

/** Flips a byte of the text, in whichever file holds it. */
function spoil(folder, text) {
  const [name, bytes] = Object.entries(contentsOf(folder)).find(([, content]) => content.includes(text))
  flipByte(join(folder, name), bytes.indexOf(text))
}

function filledTree(t) {
  const tree = scratchTree(t, { valueEncoding: 'utf8' })
  for (const index of INDICES) tree.put(keyOf(index), valueOf(index))
  return tree
}

/** The files as a kill would leave them. */
function copyOfLive(t, tree) {
  tree.flushSync()
  const copy = scratchFolder(t)
  fs.cpSync(tree.path, copy, { recursive: true })
  return copy
}

/** Also checks that verify fails, and that neither changes the original. */
async function salvaged(t, path, Store = PathTree, options = { valueEncoding: 'utf8' }) {
  const [out, before] = [join(scratchFolder(t), 'out'), contentsOf(path)]
  const [[verdict, found], [status, { losses }]] = [
    await reported('verify', path),
    await reported('salvage', path, out),
  ]
  t.deepEqual([verdict, found.intact, found.losses, status], [1, false, losses, 0])
  t.true(Object.entries(contentsOf(path)).every(([name, bytes]) => bytes.equals(before[name])))
  t.like(await bytekeel('verify', out), { status: 0 })
  return { copy: closing(t, Store.openSync(out, options)), losses }
}

test('verify passes each kind of store that is intact, beside its writer', async (t) => {
  const [log, stack, blobs, tree] = [
    scratchLog(t),
    scratchStack(t),
    scratchBlobs(t),
    scratchTree(t, {}, { a: '1' }),
  ]
  await Promise.all([
    log.append('xy'),
    stack.push('abc'),
    blobs.write(idOf(1), 'x'),
    blobs.flush(),
    tree.flush(),
  ])
  t.like(await reported('verify', log.path), [0, { kind: 'log', intact: true, records: 1, bytes: 2 }])
  t.like(await reported('verify', stack.path), [0, { kind: 'stack', intact: true, bytes: 3 }])
  t.like(await reported('verify', blobs.path), [0, { kind: 'blob store', intact: true, blobs: 1 }])
  t.is((await bytekeel('verify', tree.path)).stdout, 'The tree is intact: 1 key, 2 B.\n')
})

linuxTest('verify shows progress on a terminal', async (t) => {
  const tree = scratchTree(t, {}, { a: '1', b: '2' })
  tree.flushSync()
  t.regex(await onTerminal(COMMAND, 'verify', tree.path), /Verifying the tree █+░+ 50%.*The tree is intact/s)
})

test("verify finds a damaged blob and a truncated stack, and refuses another program's files", async (t) => {
  const [stack, blobs, foreign] = [scratchStack(t), scratchBlobs(t), scratchFolder(t)]
  await Promise.all([
    stack.push('abcdef'),
    blobs.write(idOf(1), 'the first'),
    blobs.write(idOf(2), 'the second'),
  ])
  await Promise.all([stack.close(), blobs.close()])
  spoil(blobs.path, 'the second')
  fs.truncateSync(stack.path, 20)
  t.like(await reported('verify', blobs.path), [1, { blobs: 1, losses: [{ id: idOf(2) }] }])
  t.like(await reported('verify', stack.path), [1, { losses: [{ from: 4, to: 6 }] }])
  fs.writeFileSync(join(foreign, 'notes'), 'these are the notes of another program')
  for (const path of [foreign, join(foreign, 'notes')])
    t.regex((await bytekeel('verify', path)).stderr, /ERR_UNSUPPORTED_FORMAT/)
})

test('salvage keeps every record of a log but the damaged ones and those of a lost segment', async (t) => {
  const log = scratchLog(t, { segmentSize: 64 * KIB })
  const addresses = []
  for (const index of INDICES) {
    addresses.push(log.put(valueOf(index)))
    if (index % 500 === 0) log.flushSync()
  }
  log.closeSync()
  const segments = fs
    .readdirSync(log.path)
    .filter((name) => name.endsWith('.seg'))
    .toSorted()
  const [gapStart, gapEnd] = segments.slice(3).map((name) => parseInt(name, 16))
  fs.rmSync(join(log.path, segments[3]))
  for (const index of [0, 7999]) spoil(log.path, valueOf(index))
  const { copy, losses } = await salvaged(t, log.path, AppendLog, {})
  const isKept = (index) =>
    index % 7999 !== 0 && (addresses[index] + 216 <= gapStart || addresses[index] >= gapEnd)
  t.is(textsOf(copy).join(), INDICES.filter(isKept).map(valueOf).join())
  t.like(losses, [
    { from: 0, to: 216 },
    { to: addresses.find((address) => address >= gapEnd) },
    { from: addresses[7999] },
  ])
})

test('salvage keeps all of a tree but the range that it names', async (t) => {
  const tree = filledTree(t)
  const large = patterned(50 * KIB).toString('hex')
  tree.put('large', large)
  tree.put('larger', `other ${large.length}`.repeat(10_000))
  tree.closeSync()
  spoil(tree.path, valueOf(4000))
  spoil(tree.path, large)
  const { copy, losses } = await salvaged(t, tree.path)
  const [{ start, end, keys }, { key }] = losses
  const kept = INDICES.filter((index) => keyOf(index) < start || keyOf(index) >= end)
  t.deepEqual([losses.length, key, keys, kept.length > 4000], [2, 'large', 8000 - kept.length, true])
  t.is(
    [...copy.entries({ prefix: 'folder' })].join(),
    kept.map((index) => [keyOf(index), valueOf(index)]).join(),
  )
  t.deepEqual([...copy.keys({ prefix: 'large' })], ['larger'])
})

test("salvage replays a tree's log over a shard that is lost", async (t) => {
  const tree = filledTree(t)
  await tree.checkpoint()
  tree.put(keyOf(4001), 'written since')
  tree.rename(keyOf(4000), keyOf(1), { overwrite: true })
  tree.rename(keyOf(2), 'renamed')
  const path = copyOfLive(t, tree)
  spoil(join(path, 'packs'), valueOf(4000))
  const { copy, losses } = await salvaged(t, path)
  t.deepEqual(
    [keyOf(1), keyOf(2), 'renamed', keyOf(4001)].map((key) => copy.get(key)),
    [undefined, undefined, valueOf(2), 'written since'],
  )
  t.like(losses, [{ keys: 8000 - copy.size }, { start: keyOf(1), keys: 1 }])
})

test("past damage to a tree's log, salvage neither destroys what was moved away nor makes a key up", async (t) => {
  const tree = scratchTree(t, {}, { 'current/a': 'kept', draft: 'old' })
  await tree.checkpoint()
  tree.renamePrefix('current/', 'moved away/')
  tree.put('draft', 'a lost write')
  tree.flushSync()
  tree.put('current/b', 'written since')
  tree.deletePrefix('current/')
  tree.rename('draft', 'final')
  const path = copyOfLive(t, tree)
  // Opening and closing its log moves all the records to a segment.
  AppendLog.openSync(join(path, 'log')).closeSync()
  for (const text of ['moved away/', 'a lost write']) spoil(path, text)
  const { copy, losses } = await salvaged(t, path)
  t.deepEqual(Object.fromEntries(copy.entries()), {
    'current/a': 'kept',
    'current/b': 'written since',
    draft: 'old',
  })
  t.deepEqual(
    losses.map(({ start }) => start),
    [undefined, 'current/', 'draft'],
  )
})

test('salvage needs no tree.meta, and then does not repeat a rename', async (t) => {
  const tree = scratchTree(t, {}, { draft: 'kept' })
  tree.closeSync()
  const reopened = closing(t, PathTree.openSync(tree.path))
  reopened.rename('draft', 'final')
  await reopened.checkpoint()
  const path = copyOfLive(t, reopened)
  fs.truncateSync(join(path, 'tree.meta'))
  t.deepEqual([...(await salvaged(t, path)).copy.entries()], [['final', 'kept']])
})

test("a header of zeros beside a store's data is damage, and a stack that is too long gets a note", async (t) => {
  const [log, stack, blobs] = [scratchLog(t), scratchStack(t), scratchBlobs(t)]
  await Promise.all([log.append('x'), stack.push(Buffer.alloc(20)), blobs.write(idOf(1), 'x')])
  await Promise.all([log, stack, blobs].map((store) => store.close()))
  for (const file of [join(log.path, 'log.meta'), join(blobs.path, 'manifest.bin')])
    fs.writeFileSync(file, fs.readFileSync(file).fill(0))
  for (const { path } of [log, blobs]) t.like(await reported('verify', path), [1, { intact: false }])
  flipByte(stack.path, 8)
  t.regex((await bytekeel('verify', stack.path)).stdout, /^16 bytes past its committed length/m)
})

test('verify notices a lost copy of the catalog, which costs no key', async (t) => {
  const tree = filledTree(t)
  tree.closeSync()
  const packs = join(tree.path, 'packs')
  fs.rmSync(
    join(
      packs,
      fs.readdirSync(packs).find((name) => name.endsWith('.catalog')),
    ),
  )
  const { copy, losses } = await salvaged(t, tree.path)
  t.deepEqual(
    [copy.size, losses.map(({ message }) => message.split(';')[0])],
    [8000, ['no data, since the catalog has another copy']],
  )
})

test('salvage finds the keys of a tree of format 1 that has lost its catalog', async (t) => {
  const path = scratchFixture(t, 'tree-v1')
  const [reader, store] = [
    PathTree.openSync(path, { readOnly: true }),
    BlobStore.openSync(join(path, 'blobs')),
  ]
  const keys = [...reader.keys()]
  store.delete(store.ids().toSorted().at(-1))
  for (const opener of [reader, store]) opener.closeSync()
  const { copy, losses } = await salvaged(t, path)
  t.regex(losses.map(({ message }) => message).join('\n'), /^the list of the shards.*the tree's catalog.*$/)
  t.deepEqual([...copy.keys()], keys)
})

test('salvage overwrites nothing, and leaves nothing where it fails', async (t) => {
  const [tree, out] = [scratchTree(t, {}, { a: '1' }), scratchFolder(t)]
  tree.closeSync()
  fs.writeFileSync(join(out, 'mine'), '')
  t.regex((await bytekeel('salvage', tree.path, out)).stderr, /ERR_EXISTS/)
  const [toTree, toEmpty] = [tree.path, scratchFolder(t)].map((target) => {
    const link = join(scratchFolder(t), 'link')
    fs.symlinkSync(target, link)
    return link
  })
  t.like(await bytekeel('salvage', tree.path, join(toTree, 'inner')), { status: 2 })
  t.regex((await bytekeel('salvage', tree.path, toEmpty)).stdout, /^Copied 1 key.*\nNothing was lost\.\n$/)
  fs.rmSync(join(tree.path, 'log/log.meta'))
  t.regex((await bytekeel('salvage', tree.path, join(out, 'new'))).stderr, /log.meta.*ERR_CORRUPT/)
  t.deepEqual(fs.readdirSync(out), ['mine'])
})
