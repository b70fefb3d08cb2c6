// Processes and workers that exit, idle, and are killed around a log.

import assert from 'node:assert/strict'
import fs from 'node:fs'

import test from 'ava'
import { AppendLog } from 'bytekeel'

import { linger, MIB, resourcesInUse, sleep, tellParent, textsOf, until } from '../support/common.mjs'
import { inProcess, inWorker, linuxTest } from '../support/processes.mjs'
import { closing, scratchFolder, scratchLog } from '../support/scratch.mjs'

for (const ending of ['return', 'exit', 'throw', 'exit listener']) {
  test(`staged and waiting records are flushed when the process ends by ${ending}`, async (t) => {
    const path = scratchFolder(t)
    const stage = (folder, how) => {
      const log = AppendLog.openSync(folder, { autoFlush: false })
      log.put('staged')
      if (how === 'exit listener') process.on('exit', () => log.put(Buffer.alloc(MIB)))
      else if (how === 'return') log.put(Buffer.alloc(MIB))
      else log.append(Buffer.alloc(5 * MIB))
      if (how.startsWith('exit')) process.exit()
      if (how === 'throw') {
        fs.closeSync(2)
        throw new Error('uncaught')
      }
    }
    t.is(await inProcess(t, stage, [path, ending]).ended, ending === 'throw' ? 1 : 0)
    const lengths = textsOf(closing(t, AppendLog.openSync(path))).map((text) => text.length)
    t.deepEqual(lengths, [6, ['exit', 'throw'].includes(ending) ? 5 * MIB : MIB])
  })
}

for (const ending of ['exit', 'throw', 'close', 'exit listener']) {
  test(`what streams have buffered is in the log after an end by ${ending}`, async (t) => {
    const path = scratchFolder(t)
    const write = async (folder, how) => {
      const log = AppendLog.openSync(folder)
      const [stream, corked] = [log.writable(), log.writable()]
      const dump = () =>
        ['x'.repeat(10 * MIB), 'y'.repeat(5 * MIB), 'fatal'].forEach((text) => stream.write(text))
      // An endless source.
      stream.on('drain', dump).on('error', () => {})
      corked.cork()
      corked.write('corked')
      if (how === 'exit listener') process.on('exit', dump)
      else dump()
      if (how === 'close') return log.close()
      if (how.startsWith('exit')) process.exit()
      fs.closeSync(2)
      throw new Error('uncaught')
    }
    t.is(await inProcess(t, write, [path, ending]).ended, ending === 'throw' ? 1 : 0)
    const lengths = textsOf(closing(t, AppendLog.openSync(path))).map((text) => text.length)
    t.deepEqual([lengths.filter((length) => length !== 6), lengths.length], [[10 * MIB, 5 * MIB, 5], 4])
  })
}

test("workers fill one ring, and each one's records stay in its order", async (t) => {
  const log = scratchLog(t)
  const write = async (path, name) => {
    const own = await AppendLog.open(path)
    for (let index = 0; index < 20_000; index++) {
      const text = `${name} ${index} `.padEnd(index % 5000 ? 100 : 5 * MIB, name)
      if (index % 1000 === 999) await own.append(text)
      else own.put(text)
    }
  }
  await Promise.all(['a', 'b', 'c'].map((name) => inWorker(t, write, [log.path, name]).result()))
  const counts = { a: 0, b: 0, c: 0 }
  const isNext = (text) => text === `${text[0]} ${counts[text[0]]++} `.padEnd(text.length, text[0])
  t.true(textsOf(log).every(isNext))
  t.deepEqual(counts, { a: 20_000, b: 20_000, c: 20_000 })
})

linuxTest(
  'workers terminated mid-call leave no lock, descriptor or thread, and lose no staged record',
  async (t) => {
    const churn = async (path) => {
      const { Worker } = process.getBuiltinModule('worker_threads')
      const source = `
      const { parentPort, workerData: { path, round } } = require('node:worker_threads')
      const { AppendLog } = require('bytekeel')
      const log = AppendLog.openSync(path)
      log.put('round ' + round)
      log.follow({ from: 2 ** 50 }).next()
      parentPort.postMessage('busy')
      const works = [
        () => { for (;;) log.put(Buffer.alloc(2 ** 16)) },
        () => { for (;;) log.flushSync(log.put('')) },
        async () => { for (;;) await log.append(Buffer.alloc(5 * 2 ** 20)) },
        async () => { for (;;) await (await AppendLog.open(path + '/other')).close(log.trim(0)) },
      ]
      works[round % 4]()`
      const samples = []
      for (let round = 0; round < 16; round++) {
        const worker = new Worker(source, { eval: true, workerData: { path, round } })
        await new Promise((resolve, reject) => worker.once('message', resolve).once('error', reject))
        await sleep(round)
        await worker.terminate()
        samples.push(resourcesInUse())
      }
      await until(() => resourcesInUse().threads <= samples[0].threads)
      assert.equal(resourcesInUse().descriptors, samples[0].descriptors)
      tellParent('done')
      await linger()
    }
    const path = scratchFolder(t)
    await inProcess(t, churn, [path]).hear()
    const log = closing(t, AppendLog.openSync(path))
    t.is(textsOf(log).filter((text) => text.startsWith('round')).length, 16)
  },
)

test('process.exit() beside workers that are writing is clean', async (t) => {
  const path = scratchFolder(t)
  const exit = async (folder) => {
    const { Worker } = process.getBuiltinModule('worker_threads')
    const source = `const log = require('bytekeel').AppendLog.openSync(${JSON.stringify(folder)})
      log.append('').then(() => { for (;;) log.put(Buffer.alloc(1000)) })`
    const log = AppendLog.openSync(folder)
    for (let count = 0; count < 2; count++) new Worker(source, { eval: true }).unref()
    await until(() => log.stats().endAddress > 5 * MIB)
    log.append('last')
    process.exit()
  }
  t.is(await inProcess(t, exit, [path]).ended, 0)
  t.true(textsOf(closing(t, AppendLog.openSync(path))).includes('last'))
})

test('an idle log lets the process end, while a pending append or follower holds it', async (t) => {
  const run = async (path) => {
    const log = await AppendLog.open(path, { flushIntervalMs: 300 })
    await log.append('first')
    const followers = [log, AppendLog.openSync(path, { readOnly: true })].map((opened) =>
      opened.follow({ from: 1 }),
    )
    const texts = []
    for (const follower of followers) {
      log.put('next')
      texts.push((await follower.next()).value.data.toString())
    }
    log
      .follow({ from: 2 ** 50, signal: AbortSignal.timeout(10) })
      .next()
      .catch(() => {})
    return texts
  }
  t.deepEqual(await inProcess(t, run, [scratchFolder(t)]).result(), ['next', 'next'])
})
