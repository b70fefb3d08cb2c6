// The tree among processes, workers and failing systems.

import assert from 'node:assert/strict'
import fs from 'node:fs'
import { constants } from 'node:os'

import test from 'ava'
import { PathTree } from 'bytekeel'

import {
  failureOf,
  hearParent,
  KIB,
  lastConfirmed,
  MIB,
  patterned,
  setFault,
  tellParent,
  until,
} from '../support/common.mjs'
import { compiled, onFaultyDisk } from '../support/compiled.mjs'
import { inProcess, inWorker, linuxTest, namespaceTest, withPrivateMounts } from '../support/processes.mjs'
import { closing, scratchFolder, scratchTree } from '../support/scratch.mjs'
import { WORKLOADS } from '../support/workloads.mjs'

const SMALL = { cacheBytes: 2 * MIB }

test.serial('a reader in another process never sees half of an operation, nor goes back', async (t) => {
  const folder = scratchFolder(t)
  const writer = inProcess(t, WORKLOADS.tree.write, [folder, {}])
  while ((await writer.hear()) !== 'writing');
  t.throws(() => PathTree.openSync(folder), { code: 'ERR_LOCKED' })
  const reader = closing(t, PathTree.openSync(folder, { readOnly: true, ...SMALL }))
  for (let seen = 0; seen < 30;) {
    seen = Math.max(seen, lastConfirmed(folder))
    reader.refresh()
    t.true([0, 100].includes(reader.count('a/')) && reader.list('').length === 2 && reader.size === 101)
    for (const [key, value] of reader.entries({ gte: 'a/1', lt: 'b/0' })) {
      const round = parseInt(value.toString('latin1', 0, 9))
      assert(round >= seen && value.equals(Buffer.alloc(key.slice(2) * 400, `${round} `)))
      seen = round
    }
    assert(Number(reader.get('round')) >= seen)
  }
})

test("workers see each other's writes at once, and checks make a counter exact", async (t) => {
  const tree = scratchTree(t, { valueEncoding: 'json' }, { count: 0 })
  const add = async (path) => {
    const own = await PathTree.open(path, { valueEncoding: 'json' })
    tellParent('ready')
    await hearParent()
    for (let added = 0; added < 5000;) {
      const value = own.get('count')
      added += own.batch([
        { type: 'check', key: 'count', value },
        { type: 'put', key: 'count', value: value + 1 },
      ])
    }
  }
  const workers = [0, 1, 2].map(() => inWorker(t, add, [tree.path]))
  await Promise.all(workers.map((worker) => worker.hear()))
  for (const worker of workers) worker.tell('go')
  await Promise.all(workers.map((worker) => worker.result()))
  t.is(tree.get('count'), 15_000)
})

test('workers may be terminated mid-call', async (t) => {
  const tree = scratchTree(t, SMALL)
  const work = async (path, index) => {
    const own = await PathTree.open(path)
    for (let round = 0; round < 2000; round++) {
      own.batch(
        [...'ab'].map((side) => ({
          type: 'put',
          key: `${side}/${index}/${round % 50}`,
          value: patterned(round * 20),
        })),
      )
      if (round % 10 === 0) await Promise.race([own.checkpoint(), own.flush()])
      if (round === 50) tellParent('busy')
    }
  }
  await Promise.all(
    [0, 1, 2]
      .map((index) => inWorker(t, work, [tree.path, index]))
      .map((worker) => worker.hear().then(worker.kill)),
  )
  const side = (prefix) => Array.from(tree.entries({ prefix }), ([, value]) => value.length)
  t.deepEqual([tree.size, side('a/')], [300, side('b/')])
})

for (const [ending, start] of [
  ['return', inProcess],
  ['exit', inProcess],
  ['exit', inWorker],
]) {
  test(`staged writes are made durable, and the lock given up, at ${ending} ${start.name}`, async (t) => {
    const folder = scratchFolder(t)
    const stage = (path, how) => {
      PathTree.openSync(path, { flushIntervalMs: Infinity }).put('staged', '')
      if (how === 'exit') process.exit()
    }
    t.is(await start(t, stage, [folder, ending]).ended, 0)
    t.true(await inProcess(t, (path) => PathTree.openSync(path).has('staged'), [folder]).result())
  })
}

test('a write becomes durable by the clock', async (t) => {
  const writer = scratchTree(t, {}, { staged: '' })
  const reader = closing(t, PathTree.openSync(writer.path, { readOnly: true }))
  await t.notThrowsAsync(until(() => reader.refresh() ?? reader.has('staged')))
})

linuxTest('where seccomp refuses io_uring, a tree works on threads', async (t) => {
  const use = async (path) => {
    const tree = await PathTree.open(path)
    tree.put('k', patterned(3 * MIB))
    await tree.checkpoint()
    return [tree.stats().io, tree.get('k').equals(patterned(3 * MIB))]
  }
  const prefix = [compiled(t, 'refuse'), 'setup', constants.errno.EPERM]
  t.deepEqual(await inProcess(t, use, [scratchFolder(t)], { prefix }).result(), ['threads', true])
})

for (const fault of ['sync-fails', 'write-fails']) {
  linuxTest(
    `after ${fault} a tree refuses writes but still reads, and the next open replaces it`,
    async (t) => {
      const fail = async (path, name) => {
        const tree = PathTree.openSync(path, { io: 'threads' })
        tree.put('confirmed', 'yes')
        await tree.flush()
        setFault(name)
        tree.put('unconfirmed', '')
        const failures = [
          await tree.flush().catch((error) => error),
          failureOf(() => tree.put('refused', '')),
        ]
        setFault(name, false)
        assert.equal(`${tree.get('confirmed')}`, 'yes')
        const fresh = PathTree.openSync(path)
        fresh.put('later', '')
        await fresh.checkpoint()
        return [...failures.map(({ systemCode }) => systemCode), fresh.has('confirmed'), fresh.has('refused')]
      }
      t.deepEqual(await onFaultyDisk(t, fail, fault), ['EIO', 'EIO', true, false])
    },
  )
}

namespaceTest('--mount')(
  'on a full disk the caller gets the error, and all that was confirmed stays',
  async (t) => {
    const fill = async (path) => {
      fs.writeFileSync(`${path}/ballast`, Buffer.alloc(20 * MIB))
      const tree = PathTree.openSync(`${path}/tree`, { cacheBytes: MIB })
      let confirmed = 0
      const failure = failureOf(() => {
        for (; ; confirmed++) {
          tree.put(`${confirmed}`, patterned(20 * KIB, confirmed))
          tree.flushSync()
        }
      })
      await tree.close().catch(() => {})
      const check = (opener) => {
        for (let index = 0; index < confirmed; index++)
          assert(opener.get(`${index}`).equals(patterned(20 * KIB, index)))
      }
      check(PathTree.openSync(`${path}/tree`, { readOnly: true }))
      fs.rmSync(`${path}/ballast`)
      check(PathTree.openSync(`${path}/tree`))
      return [confirmed > 20, failure.code, failure.systemCode]
    }
    const path = scratchFolder(t)
    const prefix = withPrivateMounts(`mount -t tmpfs -o size=40m tmpfs ${path}`)
    t.deepEqual(await inProcess(t, fill, [path], { prefix }).result(), [true, 'ERR_IO', 'ENOSPC'])
  },
)

linuxTest('concurrent flushes share one sync', async (t) => {
  const count = async (path) => {
    const tree = PathTree.openSync(path, { flushIntervalMs: Infinity })
    const commit = (key) => tree.put(key, '') ?? tree.flush()
    await commit('first')
    setFault('syncs')
    await Promise.all(Array.from({ length: 64 }, (_, index) => commit(`${index}`)))
    return fs.statSync(`${process.env.FAULTS}/syncs`).size
  }
  t.is(await onFaultyDisk(t, count), 1)
})
