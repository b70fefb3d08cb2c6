// The files themselves: the documented format, the fixture of each version, and damage.

import fs from 'node:fs'
import { join } from 'node:path'

import test from 'ava'
import { AppendLog } from 'bytekeel'

import { contentsOf, KIB, MIB, patterned, textsOf } from '../support/common.mjs'
import { inProcess, linuxTest } from '../support/processes.mjs'
import { closing, scratchFixture, scratchFolder, scratchLog } from '../support/scratch.mjs'

const FIRST_SEGMENT = '0000000000000000.seg'

function crc32c(bytes) {
  let crc = ~0
  for (const byte of bytes) {
    crc ^= byte
    for (let bit = 0; bit < 8; bit++) crc = (crc >>> 1) ^ (crc & 1 ? 0x82f6_3b78 : 0)
  }
  return ~crc >>> 0
}

function headOf(salt, address, tag) {
  const fold = (word) =>
    ((word * 0x9e37_79b9_7f4a_7c15n) >> 64n) ^ BigInt.asUintN(64, word * 0x9e37_79b9_7f4a_7c15n)
  const hash = fold(fold(salt ^ BigInt(address)) ^ BigInt(tag))
  return (BigInt.asUintN(32, hash ^ (hash >> 32n)) << 32n) | BigInt(tag)
}

test('the files have their documented format', (t) => {
  const log = scratchLog(t, { autoFlush: false })
  log.put('hello')
  log.put(patterned(5000))
  log.closeSync()
  const { 'log.meta': meta, [FIRST_SEGMENT]: segment, ...others } = contentsOf(log.path)
  t.deepEqual(
    [meta.toString('latin1', 0, 12), meta.length, segment.length, others],
    ['BKEELLOG\x02\0\0\0', 49_152, 8192, {}],
  )
  const salt = meta.readBigUInt64LE(4096)
  for (const at of [4096, 8192, 12_288]) {
    t.deepEqual(
      [0, 8, 16].map((field) => meta.readBigUInt64LE(at + field)),
      [salt, 0n, 8192n],
    )
    t.is(meta.readUInt32LE(at + 24), crc32c(meta.subarray(at, at + 24)))
    t.deepEqual([meta.readBigUInt64LE(at + 28), meta.readBigUInt64LE(at + 36)], [8192n, 3n])
    t.is(meta.readUInt32LE(at + 44), crc32c(meta.subarray(at, at + 44)))
  }
  t.is(segment.readBigUInt64LE(0), headOf(salt, 0, 2 ** 30 + 5))
  t.is(segment.toString('latin1', 8, 20), 'hello\0\0\0\0\0\0\0')
  t.is(segment.readUInt32LE(20), crc32c(segment.subarray(0, 20)))
  t.is(segment.readBigUInt64LE(5040), headOf(salt, 5040, 2 ** 31 + 1))
  t.deepEqual(segment.subarray(5048), Buffer.alloc(8192 - 5048))
})

test('so have the sides and the ring file', (t) => {
  const log = scratchLog(t, { flushIntervalMs: Infinity })
  log.flushSync(log.put('hello'))
  log.put('staged')
  const { 'log.meta': meta, 'log.ring': ring, ...others } = contentsOf(log.path)
  const [salt, side, table] = [meta.readBigUInt64LE(4096), meta.subarray(16 * KIB), ring.subarray(8 * MIB)]
  const wordsOf = (bytes, ...offsets) => offsets.map((offset) => bytes.readBigUInt64LE(offset))
  t.deepEqual([others, table.length, table.toString('latin1', 0, 8)], [{}, 20 * KIB, 'BKEELRNG'])
  t.deepEqual(wordsOf(side, 0, 8, 16, 24), [salt, 0n, 24n, headOf(salt, 0, 2 ** 30 + 5)])
  t.is(side.readUInt32LE(48), crc32c(side.subarray(0, 48)))
  t.deepEqual(wordsOf(table, 8, 16, 24, 64), [salt, 3n, BigInt(MIB), 0n])
  t.deepEqual(
    [table.readUInt32LE(32), table.readUInt32LE(76)],
    [crc32c(table.subarray(0, 32)), crc32c(table.subarray(64, 76))],
  )
  t.is(table.readUInt32LE(72), 1)
  t.is(ring.readBigUInt64LE(4 * MIB + 24), headOf(salt, 24, 2 ** 30 + 6))
})

for (const readOnly of [true, false]) {
  test(`a killed log of format version 2 opens whole (readOnly: ${readOnly})`, (t) => {
    const log = closing(t, AppendLog.openSync(scratchFixture(t, 'log-v2'), { readOnly }))
    t.deepEqual(textsOf(log), [
      'in a segment '.repeat(2000),
      'in both sides',
      'in one side',
      'only in the ring',
    ])
  })

  test(`a trimmed log of format version 1, with an unfinished tail, opens whole (readOnly: ${readOnly})`, (t) => {
    const log = closing(t, AppendLog.openSync(scratchFixture(t, 'log-v1'), { readOnly }))
    t.deepEqual(textsOf(log), ['first', '', 'across segments '.repeat(5000), 'past the mark'])
    t.like(log.stats(), { startAddress: 70_016, durableAddress: 155_648, discardedBytes: readOnly ? 0 : 24 })
  })
}

test('a flipped byte is ERR_CORRUPT with its file and offset, after all that lies before it', async (t) => {
  const log = scratchLog(t, { segmentSize: 64 * KIB })
  const addresses = Array.from({ length: 200 }, (_, seed) => log.put(patterned(1000, seed)))
  log.closeSync()
  const [file, offset] = [join(log.path, '0000000000010000.seg'), addresses[100] - 64 * KIB]
  const bytes = fs.readFileSync(file)
  bytes[offset + 500] ^= 1
  fs.writeFileSync(file, bytes)
  const segments = () => Object.entries(contentsOf(log.path)).filter(([name]) => name.endsWith('.seg'))
  const before = segments()
  for (const readOnly of [true, false]) {
    const damaged = closing(t, AppendLog.openSync(log.path, { readOnly }))
    t.like(
      t.throws(() => damaged.read(addresses[100]), { message: new RegExp(`offset ${offset}:`) }),
      { code: 'ERR_CORRUPT', path: file },
    )
    for (const records of [damaged.records(), damaged.follow()]) {
      const seen = []
      const replay = async () => {
        for await (const { address } of records) seen.push(address)
      }
      await t.throwsAsync(replay, { code: 'ERR_CORRUPT' })
      t.deepEqual(seen, addresses.slice(0, 100))
    }
    t.is([...damaged.records({ from: addresses[101] })].length, 99)
  }
  t.deepEqual(segments(), before)
})

linuxTest('opening reads the tail, not the log, even after a kill', async (t) => {
  const path = scratchFolder(t)
  const write = (folder) => {
    const log = AppendLog.openSync(folder, { segmentSize: MIB })
    for (let count = 0; count < 64; count++) log.put(Buffer.alloc(MIB, 1))
    log.flushSync()
    process.kill(process.pid, 'SIGKILL')
  }
  await inProcess(t, write, [path]).ended
  const bytesRead = () => Number(fs.readFileSync('/proc/self/io', 'utf8').match(/rchar: (\d+)/)[1])
  const before = bytesRead()
  for (const readOnly of [true, false])
    t.true(closing(t, AppendLog.openSync(path, { readOnly })).stats().endAddress > 64 * MIB)
  t.true(bytesRead() - before < 4 * MIB)
})
