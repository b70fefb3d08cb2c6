// The disk that a log takes, and retention.

import fs from 'node:fs'
import { join } from 'node:path'

import test from 'ava'
import { AppendLog } from 'bytekeel'

import { KIB, MIB, sleep, textsOf, until } from '../support/common.mjs'
import { closing, scratchLog } from '../support/scratch.mjs'

function segmentsOf(log) {
  return fs.readdirSync(log.path).filter((name) => name.endsWith('.seg'))
}

for (const size of [100, 1000, 4096, 17_000]) {
  test(`records of ${size} bytes that are committed one by one take at most 1.3 times that`, (t) => {
    const log = scratchLog(t)
    const reader = closing(t, AppendLog.openSync(log.path, { readOnly: true }))
    for (let count = 0; count < 1000; count++) {
      const text = `${count}`.padEnd(size)
      const address = log.put(text)
      log.flushSync()
      t.is(`${reader.read(address)}`, text)
    }
    log.closeSync()
    const bytes = segmentsOf(log).reduce((sum, name) => sum + fs.statSync(join(log.path, name)).size, 0)
    t.true(bytes <= 1300 * size, `${bytes} bytes`)
  })
}

test('retainBytes keeps at least that much, and at most a segment more', async (t) => {
  const log = scratchLog(t, { segmentSize: 64 * KIB, retainBytes: MIB })
  for (let index = 0; index < 5000; index++) log.put(`${index}`.padEnd(1000))
  await log.flush()
  await until(() => segmentsOf(log).length <= 18)
  const { startAddress, endAddress } = log.stats()
  t.true(endAddress - startAddress >= MIB)
  const kept = textsOf(log).map(Number)
  t.deepEqual(kept, [...Array(5000).keys()].slice(-kept.length))
})

test('retainBytes never trims a record that reaches into what it keeps', async (t) => {
  const log = scratchLog(t, { segmentSize: 64 * KIB, retainBytes: 100_000 })
  const addresses = []
  for (let count = 0; count < 8; count++) addresses.push(await log.append(Buffer.alloc(300 * KIB)))
  log.closeSync()
  const reopened = closing(t, AppendLog.openSync(log.path))
  t.deepEqual(
    Array.from(reopened.records(), ({ address }) => address),
    addresses.slice(-1),
  )
})

test('retainMs trims the segments that are older, even while the log is idle, but never the newest', async (t) => {
  const log = scratchLog(t, { segmentSize: 64 * KIB, retainMs: 3_600_000 })
  for (let index = 0; index < 300; index++) log.put(Buffer.alloc(1000))
  await log.flush()
  const [names, longAgo] = [segmentsOf(log).toSorted(), new Date(Date.now() - 3_700_000)]
  for (const [old, kept] of [
    [2, 3],
    [5, 1],
  ]) {
    for (const name of names.slice(0, old).filter((it) => segmentsOf(log).includes(it)))
      fs.utimesSync(join(log.path, name), longAgo, longAgo)
    await until(() => segmentsOf(log).length <= kept)
    await sleep(600)
    t.deepEqual(segmentsOf(log).toSorted(), names.slice(-kept))
  }
})

test('retention is off by default, is applied at the close, and is checked like any option', (t) => {
  const log = scratchLog(t, { segmentSize: 64 * KIB })
  for (let count = 0; count < 1040; count++) log.put(Buffer.alloc(1000))
  t.throws(() => AppendLog.openSync(log.path, { retainBytes: 0 }), { code: 'ERR_INVALID_ARG_VALUE' })
  AppendLog.openSync(log.path, { retainBytes: Infinity, retainMs: Infinity }).closeSync()
  log.closeSync()
  for (const options of [{ retainBytes: -1 }, { retainMs: NaN }])
    t.throws(() => AppendLog.openSync(log.path, options), { code: 'ERR_OUT_OF_RANGE' })
  t.is(segmentsOf(log).length, 17)
  AppendLog.openSync(log.path, { retainBytes: 0 }).closeSync()
  t.is(segmentsOf(log).length, 1)
})

test('a small record that is kept pins at most 64 KiB, though large ones lie beside it', async (t) => {
  const log = scratchLog(t)
  for (const size of [10, MIB, 10, 10, 70 * KIB, 10, 40 * KIB, 40 * KIB, 10]) log.put(Buffer.alloc(size))
  await log.flush()
  const follower = log.follow()
  for (const replayed of log.records())
    for (const { data } of [replayed, (await follower.next()).value])
      t.true(data.length > 10 || data.buffer.byteLength <= 64 * KIB)
})
