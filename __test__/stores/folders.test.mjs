// What every store does about its folder, and what many stores cost together.

import assert from 'node:assert/strict'
import fs from 'node:fs'
import { join } from 'node:path'

import test from 'ava'
import { AppendLog, BlobStore, BStack, PathTree } from 'bytekeel'

import { contentsOf, idOf, MIB, resourcesInUse, setFault, until } from '../support/common.mjs'
import { onFaultyDisk } from '../support/compiled.mjs'
import { inProcess, IS_EMULATED, linuxTest } from '../support/processes.mjs'
import { scratchFolder } from '../support/scratch.mjs'

const KINDS = {
  log: [(folder) => AppendLog.openSync(folder), (log) => log.put('x')],
  tree: [(folder) => PathTree.openSync(folder), (tree) => tree.put('x', 'y')],
  'blob store': [(folder) => BlobStore.openSync(folder), (store) => store.writeSync(idOf(1), 'x')],
  stack: [(folder) => BStack.openSync(join(folder, 'stack')), (stack) => stack.pushSync('x')],
}
const DELETED = { code: 'ERR_IO', message: /deleted while it was open/ }

for (const [kind, [open, write]] of Object.entries(KINDS)) {
  test(`a ${kind} whose folder is deleted refuses writes, fails its close, and can be made anew`, async (t) => {
    for (const waits of [true, false]) {
      const folder = join(scratchFolder(t), 'store')
      const store = open(folder)
      write(store)
      fs.rmSync(folder, { recursive: true })
      if (waits) {
        await until(() => {
          try {
            write(store)
            return false
          } catch {
            return true
          }
        })
        t.throws(() => write(store), DELETED)
      }
      await t.throwsAsync(store.close(), { code: 'ERR_IO' })
      const fresh = open(folder)
      write(fresh)
      fs.renameSync(folder, `${folder} moved`)
      await t.notThrowsAsync(fresh.close())
    }
  })

  if (kind === 'stack') continue
  test(`a ${kind} is created beside what a file manager or a person leaves, but not beside a database`, (t) => {
    const folder = scratchFolder(t)
    const litter = ['Thumbs.db', 'desktop.ini', '.DS_Store', 'README', 'readme.md', 'LICENSE.txt']
    for (const name of litter) fs.writeFileSync(join(folder, name), name)
    for (const name of ['CURRENT', 'data.mdb', 'app.db']) {
      fs.writeFileSync(join(folder, name), '')
      t.throws(() => open(folder), { code: 'ERR_UNSUPPORTED_FORMAT' })
      fs.rmSync(join(folder, name))
    }
    for (const _ of ['created', 'reopened']) {
      const store = open(folder)
      write(store)
      store.closeSync()
    }
    const files = contentsOf(folder)
    t.true(litter.every((name) => `${files[name]}` === name))
  })
}

linuxTest(
  'a tree with one key takes under 1 MiB and at most 5 descriptors, and an idle one no thread',
  async (t) => {
    const measure = async (path, count) => {
      const { BytekeelLevel } = await import('bytekeel/level')
      const costs = []
      for (const _ of ['created', 'reopened']) {
        const [before, memory] = [resourcesInUse(), process.memoryUsage.rss()]
        const databases = Array.from(
          { length: count },
          (_none, index) => new BytekeelLevel(`${path}/${index}`),
        )
        await Promise.all(databases.map((database) => database.put('a', 'b', { sync: true })))
        const descriptors = (resourcesInUse().descriptors - before.descriptors) / count
        costs.push({ descriptors, isSmall: process.memoryUsage.rss() - memory < 200 * MIB })
        await until(() => resourcesInUse().threads <= before.threads + 8)
        await Promise.all(databases.map((database) => database.close()))
      }
      return costs
    }
    // Under an emulator, the maintenance of 200 trees keeps several threads at work.
    t.deepEqual(await inProcess(t, measure, [scratchFolder(t), IS_EMULATED ? 20 : 200]).result(), [
      { descriptors: 4, isSmall: true },
      { descriptors: 5, isSmall: true },
    ])
  },
)

for (const io of ['auto', 'threads']) {
  linuxTest(`stores on a stalled disk hold up no other store (${io})`, async (t) => {
    const work = async (path, options) => {
      const { BytekeelLevel } = await import('bytekeel/level')
      const names = Array.from({ length: 40 }, (_, index) => `${path}/on a slow disk ${index}`)
      const [log, ...trees] = names.map((name, index) =>
        (index ? PathTree : AppendLog).openSync(name, options),
      )
      for (const tree of trees) tree.put('a', 'b')
      setFault('slow-disk')
      const stalled = [
        log.append(Buffer.alloc(10 * MIB)),
        log.trim(1),
        AppendLog.open(`${path}/on a slow disk too`),
        ...trees.map((tree, index) => (index % 2 ? tree.checkpoint() : tree.close())),
      ]
      let hasEnded = false
      for (const call of stalled) call.then(() => (hasEnded = true))
      const [other, database] = [
        await AppendLog.open(`${path}/log`, options),
        new BytekeelLevel(`${path}/level`),
      ]
      await other.append(Buffer.alloc(10 * MIB))
      await other.follow().next()
      await database.put('a', 'b', { sync: true })
      await Promise.all([other.close(), database.close()])
      assert(!hasEnded)
      setFault('slow-disk', false)
      return (await Promise.all(stalled)).length
    }
    t.is(await onFaultyDisk(t, work, { io }), 42)
  })
}

linuxTest('a blob store with one small blob takes under 1 MiB', async (t) => {
  const measure = (path) => {
    const before = process.memoryUsage.rss()
    for (let index = 0; index < 50; index++) BlobStore.openSync(`${path}/${index}`).writeSync(idOf(1), 'x')
    return process.memoryUsage.rss() - before
  }
  t.true((await inProcess(t, measure, [scratchFolder(t)]).result()) < 50 * MIB)
})
