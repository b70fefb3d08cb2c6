// What a call has returned for outlives the process, with no flush.

import assert from 'node:assert/strict'
import fs from 'node:fs'
import { isDeepStrictEqual } from 'node:util'

import test from 'ava'
import { AppendLog, PathTree } from 'bytekeel'
import { BytekeelLevel } from 'bytekeel/level'

import { contentsOf, KIB, linger, MIB, nthRecord, sleep, tellParent, textsOf } from '../support/common.mjs'
import { inProcess, linuxTest, namespaceTest, withPrivateMounts } from '../support/processes.mjs'
import { closing, scratchFolder, scratchLevel } from '../support/scratch.mjs'

for (const io of ['auto', 'threads']) {
  for (const [signal, count] of [
    ['SIGKILL', 500],
    ['SIGTERM', 3],
    ['SIGINT', 61],
  ]) {
    test(`${count} records that were put survive ${signal} (${io})`, async (t) => {
      const write = async (path, options, ...how) => {
        const log = AppendLog.openSync(path, options)
        for (let index = 0; index < how[1]; index++) log.put(nthRecord(index))
        process.kill(process.pid, how[0])
        await linger()
      }
      const path = scratchFolder(t)
      t.is(await inProcess(t, write, [path, { io, flushIntervalMs: 1e6 }, signal, count]).ended, signal)
      const before = contentsOf(path)
      for (const readOnly of [true, false]) {
        const log = closing(t, AppendLog.openSync(path, { readOnly }))
        const matches = Array.from(log.records(), ({ data }, index) => data.equals(nthRecord(index)))
        t.deepEqual(matches, Array(count).fill(true))
        if (readOnly) t.true(isDeepStrictEqual(contentsOf(path), before))
      }
    })
  }
}

test('writes through Level survive, for a reader too', async (t) => {
  const write = async (path) => {
    const level = await import('bytekeel/level')
    const database = new level.BytekeelLevel(path)
    for (let index = 0; index < 100; index++) await database.put(`order ${index}`, 'paid')
    await database.del('order 0')
    process.kill(process.pid, 'SIGKILL')
  }
  const path = scratchFolder(t)
  await inProcess(t, write, [path]).ended
  t.is(closing(t, PathTree.openSync(path, { readOnly: true })).size, 99)
  t.is((await scratchLevel(t, {}, BytekeelLevel, path).keys().all()).length, 99)
})

test('a thread that is still copying does not cost the others their records', async (t) => {
  const write = async (path, entry) => {
    const log = AppendLog.openSync(path, { buffers: 32, flushIntervalMs: 1e6 })
    const copier = `const log = require(${JSON.stringify(entry)}).AppendLog.openSync(${JSON.stringify(path)})
      for (const data = Buffer.alloc(2 ** 22); log.put(data) < 2 ** 28; );`
    const { Worker } = await import('node:worker_threads')
    assert(new Worker(copier, { eval: true }))
    while (log.stats().endAddress < 8 * MIB) await sleep(0)
    log.put('mine')
    process.kill(process.pid, 'SIGKILL')
  }
  for (let round = 0; round < 5; round++) {
    const path = scratchFolder(t)
    await inProcess(t, write, [path, new URL(import.meta.resolve('bytekeel')).pathname]).ended
    const log = AppendLog.openSync(path)
    t.true(Array.from(log.records(), ({ data }) => data.length).includes(4))
    log.closeSync()
    fs.rmSync(path, { recursive: true })
  }
})

test('a follower gets the last records of a writer that was killed, and not before', async (t) => {
  const write = async (path) => {
    AppendLog.openSync(path, { flushIntervalMs: 1e6 }).put('last words')
    tellParent('staged')
    await linger()
  }
  const path = scratchFolder(t)
  const writer = inProcess(t, write, [path])
  await writer.hear()
  const reader = closing(t, AppendLog.openSync(path, { readOnly: true }))
  t.deepEqual(textsOf(reader), [])
  const next = reader.follow().next()
  await writer.kill()
  t.is(`${(await next).value.data}`, 'last words')
})

test('so does one that has followed through restarts of the writer', async (t) => {
  const write = async (path, text) => {
    const log = AppendLog.openSync(path, { flushIntervalMs: 1e6 })
    await sleep(30)
    log.put(text)
    process.kill(process.pid, 'SIGKILL')
  }
  const path = scratchFolder(t)
  AppendLog.openSync(path).closeSync()
  const reader = closing(t, AppendLog.openSync(path, { readOnly: true }))
  const follower = reader.follow({ signal: AbortSignal.timeout(60_000) })
  for (const text of ['one', 'two', 'three', 'four']) {
    const [{ value }] = await Promise.all([follower.next(), inProcess(t, write, [path, text]).ended])
    t.is(`${value.data}`, text)
  }
  const failing = follower.next()
  fs.rmSync(path, { recursive: true })
  await t.throwsAsync(failing, { code: 'ERR_IO', message: /deleted while it was open/ })
})

test('without autoFlush, nothing is written before a flush', (t) => {
  const log = closing(t, AppendLog.openSync(scratchFolder(t), { autoFlush: false }))
  const before = contentsOf(log.path)
  log.put('staged')
  t.deepEqual([contentsOf(log.path), Object.keys(before)], [before, ['log.meta']])
})

linuxTest('a put makes no call to write', async (t) => {
  const count = (path) => {
    const log = AppendLog.openSync(path, { flushIntervalMs: 1e6 })
    const writes = () => Number(fs.readFileSync('/proc/thread-self/io', 'utf8').match(/syscw: (\d+)/)[1])
    const before = writes()
    for (let index = 0; index < 5000; index++) log.put('x'.repeat(100))
    return writes() - before
  }
  t.is(await inProcess(t, count, [scratchFolder(t)]).result(), 0)
})

namespaceTest('--mount')('a put is kept on a disk that is nearly full, and once it fills up', async (t) => {
  const write = (path) => {
    const hog = (leftBytes) => {
      const { bavail, bsize } = fs.statfsSync(path)
      fs.appendFileSync(`${path}/hog`, Buffer.alloc(bavail * bsize - leftBytes))
    }
    const log = AppendLog.openSync(`${path}/log`, { flushIntervalMs: 1e6 })
    const isCommitted = () => log.put(Buffer.alloc(100 * KIB)) < log.stats().durableAddress
    log.put('mapped')
    hog(MIB)
    const whenShort = isCommitted()
    fs.rmSync(`${path}/hog`)
    const withRoom = isCommitted()
    hog(0)
    // Only the space that the ring file has claimed is written through memory, so this is no SIGBUS.
    let code
    for (let count = 0; count < 100 && !code; count++)
      try {
        isCommitted()
      } catch (error) {
        code = error.systemCode
      }
    const staged = [...AppendLog.openSync(`${path}/log`).records()].length
    return [whenShort, withRoom, code, staged >= 3]
  }
  const path = scratchFolder(t)
  const prefix = withPrivateMounts(`mount -t tmpfs -o size=32m tmpfs ${path}`)
  t.deepEqual(await inProcess(t, write, [path], { prefix }).result(), [true, false, 'ENOSPC', true])
})
