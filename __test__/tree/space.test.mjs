// The disk space and the memory that a tree takes, and gives back.

import fs from 'node:fs'
import { join } from 'node:path'

import test from 'ava'
import { AppendLog, BlobStore, PathTree } from 'bytekeel'

import { idOf, KIB, MIB, patterned, resourcesInUse, seeded, until } from '../support/common.mjs'
import { inProcess, linuxTest, namespaceTest, withPrivateMounts } from '../support/processes.mjs'
import { closing, scratchBlobs, scratchFolder, scratchTree } from '../support/scratch.mjs'

function spaceOf(folder) {
  const blocksOf = (name) => fs.statSync(join(folder, name), { throwIfNoEntry: false })?.blocks ?? 0
  return 512 * fs.readdirSync(folder, { recursive: true }).reduce((sum, name) => sum + blocksOf(name), 0)
}

/** Writes out every byte, as tar does. */
function copyFillingHoles(t, folder) {
  const copy = scratchFolder(t)
  for (const name of fs.readdirSync(folder, { recursive: true })) {
    if (fs.statSync(join(folder, name)).isDirectory()) fs.mkdirSync(join(copy, name))
    else fs.writeFileSync(join(copy, name), fs.readFileSync(join(folder, name)))
  }
  return copy
}

for (const size of [KIB, 40 * KIB]) {
  test.serial(
    `what is deleted comes back by itself, beside an idle reader (values of ${size} bytes)`,
    async (t) => {
      const [tree, count, value] = [scratchTree(t), Math.floor((80 * MIB) / size), patterned(size)]
      for (let index = 0; index < count; index++) tree.put(`${index}`, value)
      await tree.checkpoint()
      const reader = closing(t, PathTree.openSync(tree.path, { readOnly: true }))
      for (let index = 0; index < count; index++) if (index % 20 > 0) tree.delete(`${index}`)
      // 4 MiB of data are left, in up to 6 of packs. The log may take 9, and the reserve 7.
      await until(() => spaceOf(tree.path) < 23 * MIB)
      t.deepEqual(reader.get('20'), value)
    },
  )
}

test('compact() leaves little more than the data, and so does a copy of the closed tree', async (t) => {
  const tree = scratchTree(t)
  for (let round = 0; round < 3; round++) {
    for (let index = 0; index < 300; index++) tree.put(`large ${index}`, patterned(33 * KIB, round))
    for (let index = 0; index < 10_000; index++) tree.put(`${index}`, Buffer.alloc(KIB, round))
    await tree.checkpoint()
  }
  await tree.compact()
  await tree.close()
  t.true(spaceOf(copyFillingHoles(t, tree.path)) < 1.2 * (300 * 33 + 10_000) * KIB)
})

test('batches whose checks fail take no space for their large values', (t) => {
  const [tree, value] = [scratchTree(t), patterned(40 * KIB)]
  const add = (key) =>
    tree.batch([
      { type: 'check', key, value: undefined },
      { type: 'put', key, value },
    ])
  t.deepEqual([add('key'), ...new Set(Array.from({ length: 1000 }, () => add('key')))], [true, false])
  t.true(spaceOf(tree.path) < MIB)
})

test.serial('while large values are overwritten, the packs stay below twice the data', (t) => {
  const [tree, random, value] = [scratchTree(t), seeded(1), patterned(MIB)]
  let most = 0
  for (let round = 0; round < 500; round++) {
    tree.put(`${round < 100 ? round : Math.floor(100 * random())}`, value)
    most = Math.max(most, spaceOf(join(tree.path, 'packs')))
  }
  t.true(most < 200 * MIB, `${most / MIB} MiB`)
})

namespaceTest('--mount')('no put is refused while garbage could make room for it', async (t) => {
  const overwrite = (path) => {
    const tree = PathTree.openSync(`${path}/tree`)
    for (let round = 0; round < 200; round++) tree.put(`${round % 7}`, Buffer.alloc(3 * MIB, round))
    return tree.size
  }
  const path = scratchFolder(t)
  const prefix = withPrivateMounts(`mount -t tmpfs -o size=48m tmpfs ${path}`)
  t.is(await inProcess(t, overwrite, [path], { prefix }).result(), 7)
})

linuxTest('a hundred small trees that are in use take little memory', async (t) => {
  const use = async (path) => {
    const [before, value] = [process.memoryUsage.rss(), Buffer.alloc(100)]
    const trees = Array.from({ length: 100 }, (_, index) => PathTree.openSync(`${path}/${index}`))
    for (let round = 0; round < 8; round++)
      for (const tree of trees) for (let key = 0; key < 450; key++) tree.put(`${key}`, value)
    await until(() => process.memoryUsage.rss() - before < 100 * MIB)
    return trees.length
  }
  t.is(await inProcess(t, use, [scratchFolder(t)]).result(), 100)
})

linuxTest("a reader's snapshots share their descriptors, and each keeps its keys", async (t) => {
  const roll = async (path) => {
    const [tree, held] = [PathTree.openSync(path), []]
    for (let index = 0; index < 20; index++) tree.put(`${index}`, patterned(2 * MIB))
    const [reader, before] = [PathTree.openSync(path, { readOnly: true }), resourcesInUse().descriptors]
    for (let round = 0; round < 24; round++) {
      // Twice, so that the log which the reader needs is trimmed.
      for (const _ of [0, 1]) await (tree.put('changing', patterned(3 * MIB, round)), tree.checkpoint())
      reader.refresh()
      held.push([reader.snapshot(), round])
      if (held.length > 8) held.shift()[0].release()
      for (const [snapshot, seed] of held) assert(snapshot.get('changing').equals(patterned(3 * MIB, seed)))
    }
    return resourcesInUse().descriptors - before
  }
  const descriptors = await inProcess(t, roll, [scratchFolder(t)]).result()
  t.true(descriptors < 50, `${descriptors} more`)
})

linuxTest('a blob store gives back the holes that a copy has filled', async (t) => {
  const store = scratchBlobs(t)
  await Promise.all(
    Array.from({ length: 40 }, (_, index) => store.write(idOf(index), patterned(5000, index))),
  )
  await store.close()
  const copy = closing(t, BlobStore.openSync(copyFillingHoles(t, store.path)))
  t.true(spaceOf(copy.path) < MIB)
  for (let index = 0; index < 40; index++) t.deepEqual(copy.readSync(idOf(index)), patterned(5000, index))
})

test('a small key or value keeps at most 64 KiB alive, whatever was read with it', async (t) => {
  const tree = scratchTree(t, { keyEncoding: 'buffer' })
  for (let index = 0; index < 300; index++) tree.put(`${index}`, Buffer.alloc(index % 30 ? 300 : 3 * MIB))
  const read = [
    ...[...tree.entries()].flat(),
    ...(await tree.getMany([...tree.keys()])),
    ...tree.longestPrefix('30'),
  ]
  t.is(
    read.filter((bytes) => bytes.length < KIB && bytes.buffer.byteLength <= 64 * KIB).length,
    300 + 2 * 290 + 1,
  )
})

namespaceTest('--mount')('a killed tree replays its large values on a full disk', async (t) => {
  const replay = async (path) => {
    const tree = PathTree.openSync(`${path}/live`)
    for (let index = 0; index < 19; index++) {
      tree.put(`${index}`, patterned(100_000, index))
      if (index === 0) await tree.checkpoint()
    }
    tree.flushSync()
    fs.cpSync(tree.path, `${path}/killed`, { recursive: true })
    await tree.close()
    failureOf(() => fs.writeFileSync(`${path}/other`, Buffer.alloc(32 * MIB)))
    return PathTree.openSync(`${path}/killed`).deletePrefix('')
  }
  const path = scratchFolder(t)
  const prefix = withPrivateMounts(`mount -t tmpfs -o size=32m tmpfs ${path}`)
  t.is(await inProcess(t, replay, [path], { prefix }).result(), 19)
})

for (const [how, size] of [
  ['itself', 1000],
  ['itself', 50_000],
  ['another', 1000],
]) {
  namespaceTest('--mount').serial(
    `on a disk filled by ${how}, keys of ${size} bytes can be deleted for room`,
    async (t) => {
      const fillAndEmpty = async (path, filler, bytes) => {
        const tree = PathTree.openSync(`${path}/tree`)
        const keyOf = (index) => `${Math.imul(index, 0x9e3779b1)}`
        let count = 0
        const fill = (most) => {
          for (; count < most; count++) tree.put(keyOf(count), patterned(bytes, count))
        }
        if (filler === 'another') {
          fill((40 * MIB) / bytes)
          await tree.flush()
          failureOf(() => fs.writeFileSync(`${path}/other`, Buffer.alloc(96 * MIB)))
        }
        const refusal = failureOf(() => fill(Infinity))
        await tree.flush()
        const filled = count
        for (let index = 0; index < filled; index++) {
          if (index % 3 > 0) assert(tree.delete(keyOf(index)))
          if (index % 200 === 0) await tree.flush()
        }
        await until(() => {
          try {
            return fill(filled * 1.3) ?? true
          } catch (error) {
            assert.equal(error.systemCode, 'ENOSPC')
          }
        })
        await tree.close()
        const reopened = PathTree.openSync(`${path}/tree`)
        for (let index = 0; index < count; index++)
          assert.deepEqual(
            reopened.get(keyOf(index)),
            index < filled && index % 3 > 0 ? undefined : patterned(bytes, index),
          )
        return [refusal.code, refusal.systemCode, filled * bytes >= 40 * MIB]
      }
      const path = scratchFolder(t)
      const prefix = withPrivateMounts(`mount -t tmpfs -o size=96m tmpfs ${path}`)
      t.deepEqual(await inProcess(t, fillAndEmpty, [path, how, size], { prefix }).result(), [
        'ERR_IO',
        'ENOSPC',
        true,
      ])
    },
  )
}

namespaceTest('--mount')(
  'a tree that was closed or killed opens on a full disk, and can be emptied',
  async (t) => {
    const empty = async (path) => {
      const tree = PathTree.openSync(`${path}/closed`)
      for (let index = 0; index < 12_000; index++) {
        tree.put(`${index}`, patterned(KIB, index))
        if (index === 6000) await tree.checkpoint()
      }
      await tree.flush()
      fs.cpSync(tree.path, `${path}/killed`, { recursive: true })
      await tree.close()
      const freed = []
      for (const name of ['closed', 'killed']) {
        failureOf(() => fs.writeFileSync(`${path}/after ${name}`, Buffer.alloc(96 * MIB)))
        const reopened = PathTree.openSync(`${path}/${name}`)
        assert.equal(reopened.deletePrefix(''), 12_000)
        await reopened.close()
        freed.push(((disk) => disk.bavail * disk.bsize > 12 * MIB)(fs.statfsSync(path)))
      }
      return freed
    }
    const path = scratchFolder(t)
    const prefix = withPrivateMounts(`mount -t tmpfs -o size=96m tmpfs ${path}`)
    t.deepEqual(await inProcess(t, empty, [path], { prefix }).result(), [true, true])
  },
)

namespaceTest('--mount').serial(
  'threads that fill and empty a disk together never stop the tree',
  async (t) => {
    const crowd = async (path, threads) => {
      const { Worker } = await import('node:worker_threads')
      const work = async () => {
        const { workerData, parentPort } = require('node:worker_threads')
        const tree = require(workerData.bytekeel).PathTree.openSync(workerData.path)
        let refusals = 0
        for (let round = 0; round < 12; round++) {
          const keys = []
          try {
            for (;;) {
              const key = `${workerData.thread} ${keys.length}`
              tree.put(key, Buffer.alloc([21_000, 50_000, 300, 500_000][keys.length % (1 + (round % 4))]))
              if (keys.push(key) % 3 === 0) tree.flushSync()
            }
          } catch (error) {
            if (error.systemCode !== 'ENOSPC') throw error
            refusals++
          }
          for (const key of keys) if (!tree.delete(key)) throw new Error(`${key} was lost`)
          await tree.checkpoint()
        }
        parentPort.postMessage(refusals)
      }
      const tree = PathTree.openSync(path)
      const bytekeel = process.cwd()
      const refusals = await Promise.all(
        Array.from({ length: threads }, (_, thread) => {
          const worker = new Worker(`(${work})()`, {
            eval: true,
            execArgv: [],
            workerData: { bytekeel, path, thread },
          })
          return new Promise((resolve, reject) => worker.on('message', resolve).on('error', reject))
        }),
      )
      await tree.compact()
      tree.put('last', 'value')
      await tree.flush()
      return [refusals, tree.size]
    }
    const path = scratchFolder(t)
    const prefix = withPrivateMounts(`mount -t tmpfs -o size=32m tmpfs ${path}`)
    t.deepEqual(await inProcess(t, crowd, [path, 8], { prefix }).result(), [Array(8).fill(12), 1])
  },
)

namespaceTest('--mount')('a tree can be emptied beside a program that takes all free space', async (t) => {
  const empty = async (path) => {
    const hog = () => failureOf(() => fs.appendFileSync(`${path}/other`, Buffer.alloc(16 * MIB)))
    const first = PathTree.openSync(`${path}/tree`)
    for (let index = 0; index < 2000; index++) first.put(`${index}`, patterned(2000, index))
    await first.close()
    const tree = PathTree.openSync(`${path}/tree`)
    for (let index = 0; index < 2000; index++) {
      hog()
      assert(tree.delete(`${index}`))
      if (index % 300 > 0) continue
      hog()
      tree.flushSync()
    }
    await tree.close()
    return PathTree.openSync(`${path}/tree`).size
  }
  const path = scratchFolder(t)
  const prefix = withPrivateMounts(`mount -t tmpfs -o size=16m tmpfs ${path}`)
  t.is(await inProcess(t, empty, [path], { prefix }).result(), 0)
})

namespaceTest('--mount')(
  'a put that has returned keeps its room from a program that fills the disk',
  async (t) => {
    const overtake = async (path) => {
      const tree = PathTree.openSync(`${path}/tree`, { flushIntervalMs: 60_000 })
      for (let index = 0; index < 40; index++) tree.put(`${index}`, patterned(2000, index))
      failureOf(() => fs.writeFileSync(`${path}/other`, Buffer.alloc(60 * MIB)))
      tree.flushSync()
      return tree.delete('0')
    }
    const path = scratchFolder(t)
    const prefix = withPrivateMounts(`mount -t tmpfs -o size=60m tmpfs ${path}`)
    t.true(await inProcess(t, overtake, [path], { prefix }).result())
  },
)

namespaceTest('--mount')(
  'a killed tree or log opens and closes on a full disk, again and again',
  async (t) => {
    const reopen = async (path) => {
      const [tree, log] = [PathTree.openSync(`${path}/tree`), AppendLog.openSync(`${path}/log`)]
      for (let index = 0; index < 5; index++) {
        tree.put(`${index}`, patterned(2000, index))
        log.put(patterned(2000, index))
      }
      await Promise.all([tree.flush(), log.flush()])
      for (const store of [tree, log]) {
        fs.cpSync(store.path, `${store.path} killed`, { recursive: true })
        // Its room would let the recovery move all into the segments.
        fs.rmSync(`${store.path} killed${store === tree ? '/log' : ''}/log.ring`, { force: true })
        await store.close()
      }
      const counts = []
      for (const Store of [PathTree, AppendLog, PathTree, AppendLog]) {
        failureOf(() => fs.appendFileSync(`${path}/other`, Buffer.alloc(16 * MIB)))
        const store = Store.openSync(`${Store === PathTree ? tree.path : log.path} killed`)
        counts.push(Store === PathTree ? store.size : [...store.records()].length)
        await store.close()
      }
      return counts
    }
    const path = scratchFolder(t)
    const prefix = withPrivateMounts(`mount -t tmpfs -o size=16m tmpfs ${path}`)
    t.deepEqual(await inProcess(t, reopen, [path], { prefix }).result(), [5, 5, 5, 5])
  },
)

namespaceTest('--mount')('a large put that is tried again on a full disk never stops the tree', async (t) => {
  const retry = async (path) => {
    const outcomes = new Set()
    for (let blocks = 10; blocks < 50; blocks += 2) {
      const tree = PathTree.openSync(`${path}/tree`)
      for (let index = 0; index < 60; index++) tree.put(`${index}`, patterned(50_000))
      await tree.checkpoint()
      // This makes the reserve larger than the next put needs it.
      tree.put('last', patterned(50_000))
      await tree.flush()
      const { bavail, bsize } = fs.statfsSync(path)
      fs.writeFileSync(`${path}/other`, Buffer.alloc((bavail - blocks) * bsize))
      for (let attempt = 0; attempt < 3; attempt++) {
        try {
          outcomes.add(tree.put('more', patterned(50_000)) ?? 'stored')
        } catch (error) {
          outcomes.add(error.systemCode)
        }
      }
      await tree.flush()
      await tree.close()
      for (const name of ['tree', 'other']) fs.rmSync(`${path}/${name}`, { recursive: true })
    }
    return [...outcomes].toSorted()
  }
  const path = scratchFolder(t)
  const prefix = withPrivateMounts(`mount -t tmpfs -o size=48m tmpfs ${path}`)
  t.deepEqual(await inProcess(t, retry, [path], { prefix }).result(), ['ENOSPC', 'stored'])
})
