// What other programs do beside a store: they use up descriptors, delete its files, and hold it open.

import assert from 'node:assert/strict'
import fs from 'node:fs'
import { join } from 'node:path'

import test from 'ava'
import { AppendLog, BlobStore, BStack, PathTree } from 'bytekeel'
import { BytekeelLevel } from 'bytekeel/level'

import {
  failureOf,
  hearParent,
  idOf,
  KIB,
  MIB,
  patterned,
  sleep,
  tellParent,
  until,
  warningsOf,
} from '../support/common.mjs'
import { inProcess } from '../support/processes.mjs'
import { closing, scratchFolder, scratchLog, scratchTree } from '../support/scratch.mjs'

const DELETED = { code: 'ERR_IO', message: /deleted while it was open/ }
const filesIn = (folder, ending) =>
  fs
    .readdirSync(folder)
    .filter((name) => name.endsWith(ending))
    .map((name) => join(folder, name))
    .toSorted()
const addressesOf = (log) => Array.from(log.records(), ({ address }) => address)

function refuses(write) {
  try {
    write()
    return false
  } catch {
    return true
  }
}

test('all stores go on after a moment without descriptors, and keep what they confirmed in it', async (t) => {
  const work = async (path) => {
    const open = () => [
      PathTree.openSync(`${path}/tree`),
      AppendLog.openSync(`${path}/log`, { segmentSize: 64 * KIB }),
      BlobStore.openSync(`${path}/blobs`),
    ]
    let [tree, log, blobs] = open()
    const writes = [
      async (index) => (tree.put(`${index}`, patterned(500 * KIB, index)), tree.checkpoint()),
      (index) => log.append(patterned(500 * KIB, index)),
      (index) => blobs.write(idOf(index), patterned(500 * KIB, index)).then(() => blobs.flush()),
    ]
    for (let index = 0; index < 5000; index++) tree.put(`old/${index}`, patterned(1000))
    await Promise.all([tree.checkpoint(), log.append(patterned(500 * KIB))])
    const unused = AppendLog.openSync(`${path}/unused`)
    // A checkpoint in the background will meet the shortage.
    tree.deletePrefix('old/')
    const [taken, confirmed] = [[], [[], [], []]]
    failureOf(() => Array.from({ length: 256 }, () => taken.push(fs.openSync('/dev/null'))))
    assert.equal(failureOf(() => unused.put(patterned(2 * MIB))).systemCode, 'EMFILE')
    for (let index = 0; index < 14; index++) {
      if (index === 12) {
        await sleep(1500)
        taken.forEach((descriptor) => fs.closeSync(descriptor))
      }
      for (const [store, write] of writes.entries())
        await write(index).then(
          () => confirmed[store].push(index),
          (error) => assert.equal(error.systemCode, 'EMFILE'),
        )
    }
    await unused.append(patterned(2 * MIB))
    await Promise.all([tree.close(), log.close(), blobs.close()])
    ;[tree, log, blobs] = open()
    const records = [...log.records()]
    const reads = [
      (index) => tree.get(`${index}`),
      (index) => records[index + 1].data,
      (index) => blobs.readSync(idOf(index)),
    ]
    for (const [store, read] of reads.entries())
      for (const index of confirmed[store]) assert(read(index).equals(patterned(500 * KIB, index)))
    return confirmed.map((indexes) => indexes.slice(-2))
  }
  const prefix = ['sh', '-c', 'ulimit -n 256 && exec "$@"', 'sh']
  t.deepEqual(await inProcess(t, work, [scratchFolder(t)], { prefix }).result(), [
    [12, 13],
    [12, 13],
    [12, 13],
  ])
})

const ROTATIONS = {
  deleted: (file) => fs.rmSync(file),
  'moved away and made anew': (file) => (fs.renameSync(file, `${file}.1`), fs.writeFileSync(file, '')),
}

for (const [how, rotate] of Object.entries(ROTATIONS)) {
  test(`a log whose newest segment is ${how} stops`, async (t) => {
    const log = AppendLog.openSync(scratchFolder(t))
    await log.append(patterned(100 * KIB))
    rotate(filesIn(log.path, '.seg').at(-1))
    await until(() => refuses(() => log.put('')))
    await t.throwsAsync(log.append('refused'), DELETED)
    await t.throwsAsync(log.close(), DELETED)
  })

  test(`a tree whose pack is ${how} stops, by itself or at its next checkpoint`, async (t) => {
    for (const waits of [true, false]) {
      const tree = PathTree.openSync(scratchFolder(t))
      tree.put('large', patterned(100 * KIB))
      if (waits) await tree.checkpoint()
      rotate(filesIn(join(tree.path, 'packs'), '.pack')[0])
      if (waits) await until(() => refuses(() => tree.put('key', '')))
      await t.throwsAsync(tree.checkpoint(), DELETED)
      await tree.close().catch(() => {})
      // No checkpoint has taken the value out of the log.
      if (!waits) t.deepEqual(closing(t, PathTree.openSync(tree.path)).get('large'), patterned(100 * KIB))
    }
  })
}

for (const deleted of [2, Infinity]) {
  test.serial(
    `a log without its ${deleted} oldest segments opens as if trimmed, with a warning`,
    async (t) => {
      for (const readOnly of [true, false]) {
        const log = scratchLog(t, { segmentSize: 64 * KIB })
        const addresses = Array.from({ length: 30 }, (_, index) => log.put(patterned(10_000, index)))
        log.closeSync()
        for (const file of filesIn(log.path, '.seg').slice(0, deleted)) fs.rmSync(file)
        const found = []
        const open = () => {
          const opened = AppendLog.openSync(log.path, { readOnly })
          found.push(addressesOf(opened))
          opened.closeSync()
        }
        t.regex(`${await warningsOf(open)}`, /^BYTEKEEL_DATA_LOST .* oldest segments/)
        t.deepEqual(await warningsOf(open), [])
        t.deepEqual(found, Array(2).fill(addresses.filter((address) => address >= deleted * 64 * KIB)))
      }
    },
  )
}

test('an open log passes over oldest segments that are deleted under it', async (t) => {
  const log = scratchLog(t, { segmentSize: 64 * KIB })
  const addresses = Array.from({ length: 30 }, (_, index) => log.put(patterned(10_000, index)))
  await log.flush()
  fs.rmSync(filesIn(log.path, '.seg')[0])
  await until(() => log.stats().startAddress > 0)
  t.deepEqual(
    addressesOf(log),
    addresses.filter((address) => address >= 64 * KIB),
  )
})

test("a tree without its log's oldest segment is damaged", async (t) => {
  const [tree, copy] = [scratchTree(t), scratchFolder(t)]
  for (let index = 0; index < 500; index++) tree.put(`${index}`, patterned(10_000))
  tree.flushSync()
  fs.cpSync(tree.path, copy, { recursive: true })
  fs.rmSync(filesIn(join(copy, 'log'), '.seg')[0])
  for (const readOnly of [true, false])
    await t.throwsAsync(PathTree.open(copy, { readOnly }), { code: 'ERR_CORRUPT' })
})

test('with openTimeoutMs, every store waits for the process that has it, and no longer', async (t) => {
  const path = scratchFolder(t)
  const hold = async (folder) => {
    const stores = [AppendLog, PathTree, BlobStore, BStack, PathTree].map((Store, index) =>
      Store.openSync(`${folder}/${index}`),
    )
    tellParent('open')
    await hearParent()
    for (const store of stores) await sleep(100).then(() => store.close())
  }
  const holder = inProcess(t, hold, [path])
  await holder.hear()
  for (const [index, Store] of [AppendLog, PathTree, BlobStore, BStack].entries()) {
    t.throws(() => Store.openSync(`${path}/${index}`, { openTimeoutMs: 30 }), { code: 'ERR_LOCKED' })
    await t.throwsAsync(Store.open(`${path}/${index}`, { openTimeoutMs: 30 }), { code: 'ERR_LOCKED' })
    t.throws(() => Store.openSync(`${path}/${index}`, { openTimeoutMs: -1 }), { code: 'ERR_OUT_OF_RANGE' })
  }
  const [options, database] = [
    { openTimeoutMs: Infinity },
    new BytekeelLevel(`${path}/4`, { openTimeoutMs: 60_000 }),
  ]
  const opening = [PathTree, BlobStore, BStack].map((Store, index) =>
    Store.open(`${path}/${index + 1}`, options),
  )
  holder.tell('close')
  await sleep(0)
  const opened = [AppendLog.openSync(`${path}/0`, options), ...(await Promise.all(opening))]
  await database.put('key', 'value')
  await Promise.all([...opened, database].map((store) => store.close()))
  await holder.result()
})

test('a read-only Level catches up at refresh()', async (t) => {
  const tree = scratchTree(t)
  const database = new BytekeelLevel(tree.path, { readOnly: true })
  await database.refresh()
  tree.put('key', Buffer.alloc(MIB, 'v'))
  await tree.flush()
  t.is(await database.get('key'), undefined)
  await database.refresh()
  t.is(await database.get('key'), 'v'.repeat(MIB))
  await database.close()
  await t.throwsAsync(database.refresh(), { code: 'LEVEL_DATABASE_NOT_OPEN' })
})
