// Writing and reading records, in one process.

import { once } from 'node:events'
import fs from 'node:fs'
import { Readable } from 'node:stream'
import { pipeline } from 'node:stream/promises'

import test from 'ava'
import { AppendLog } from 'bytekeel'

import { contentsOf, KIB, MIB, patterned, sleep, textsOf, until } from '../support/common.mjs'
import { closing, scratchLog } from '../support/scratch.mjs'

const SIZES = [0, 1, 4, 5, 4076, 4084, 4096, 64 * KIB, MIB - 12, MIB, 0, 9 * MIB + 1, 3]
const SHAPES = [
  {},
  { io: 'threads' },
  { direct: false },
  { dispatch: 'serial' },
  { buffers: 1, segmentSize: 100_000 },
]

for (const options of SHAPES) {
  test(`records of every size come back, staged and after reopening, with ${JSON.stringify(options)}`, async (t) => {
    const log = scratchLog(t, options)
    const records = SIZES.map(patterned)
    const addresses = await Promise.all(
      records.map((data, index) => (index % 3 ? log.put(data) : log.append(data))),
    )
    addresses.push(log.put(records[1]))
    records.push(records[1])
    const check = (opened) => {
      const found = [...opened.records()]
      t.deepEqual(
        found.map(({ address }) => address),
        addresses,
      )
      found.forEach(({ address, next, data }, index) => {
        t.true(data.equals(records[index]) && opened.read(address).equals(data))
        t.is(opened.records({ from: next }).next().value?.address, addresses[index + 1])
      })
    }
    check(log)
    await log.close()
    check(closing(t, await AppendLog.open(log.path, { readOnly: true })))
    check(closing(t, await AppendLog.open(log.path)))
  })
}

test('each kind of input gives exactly the bytes that it covers, as they were at the call', async (t) => {
  const log = scratchLog(t)
  const bytes = new Uint8Array([1, 2, 3, 4, 5, 6])
  const inputs = [bytes.buffer, new Uint16Array(bytes.buffer, 2, 1), new DataView(bytes.buffer, 1, 2)]
  t.deepEqual(
    inputs.map((input) => [...log.read(log.put(input))]),
    [
      [1, 2, 3, 4, 5, 6],
      [3, 4],
      [2, 3],
    ],
  )
  for (const text of [
    '',
    'a\0b',
    '\ud800',
    '😀'.repeat(682),
    ...[1365, 1366].map((length) => '€'.repeat(length)),
  ]) {
    t.deepEqual(log.read(log.put(text)), Buffer.from(text))
  }
  const large = patterned(5 * MIB)
  const pending = log.append(large)
  large.fill(0)
  t.true(log.read(await pending).equals(patterned(5 * MIB)))
})

test.serial('a record of 256 MiB is whole, and one byte more is ERR_DATA_TOO_LARGE', async (t) => {
  const log = scratchLog(t)
  const data = Buffer.alloc(256 * MIB + 1, patterned(1001))
  t.throws(() => log.put(data), { code: 'ERR_DATA_TOO_LARGE' })
  await t.throwsAsync(log.append(data), { code: 'ERR_DATA_TOO_LARGE' })
  t.is(log.stats().endAddress, 0)
  const address = await log.append(data.subarray(1))
  t.true(log.read(address).equals(data.subarray(1)))
})

test('only the address of a record reads as one, and replay starts at the next', (t) => {
  const log = scratchLog(t)
  const [first, second] = [log.put('x'.repeat(100)), log.put('second')]
  log.flushSync()
  const { endAddress } = log.stats()
  for (const address of [first + 1, first + 8, second + 24, endAddress, 2 ** 53 - 1])
    t.is(log.read(address), undefined)
  t.deepEqual(
    [first + 1, second + 1, 2 ** 53 - 1].map((from) => textsOf(log, { from })),
    [['second'], [], []],
  )
  for (const { data } of log.records()) log.put(data)
  t.is(textsOf(log).length, 4)
})

test("a record's Buffer is the caller's own", (t) => {
  const log = scratchLog(t)
  const address = log.put('one')
  log.put('two')
  const [one, two] = log.records()
  t.true(Buffer.isBuffer(one.data))
  one.data.fill(0)
  log.read(address).fill(0)
  try {
    structuredClone(one.data, { transfer: [one.data.buffer] })
  } catch (error) {
    t.is(error.name, 'DataCloneError')
  }
  t.deepEqual([two.data.toString(), ...textsOf(log)], ['two', 'one', 'two'])
})

test('appends, puts and flushes take effect in call order, through a full ring', async (t) => {
  const log = scratchLog(t, { buffers: 1 })
  const calls = Array.from({ length: 60 }, (_, index) =>
    log[index % 7 ? 'append' : 'put'](patterned(300 * KIB, index)),
  )
  await log.flush()
  t.is(log.stats().durableAddress, log.stats().endAddress)
  const records = [...log.records()]
  t.deepEqual(
    await Promise.all(calls),
    records.map(({ address }) => address),
  )
  t.true(records.every(({ data }, index) => data.equals(patterned(300 * KIB, index))))
})

test('a staged record becomes durable by itself, unless the interval is endless', async (t) => {
  const [timed, untimed] = [scratchLog(t), scratchLog(t, { flushIntervalMs: Infinity })]
  for (let round = 0; round < 3; round++) {
    untimed.put('x')
    const address = timed.put('x')
    await until(() => timed.stats().durableAddress > address)
  }
  t.is(untimed.stats().durableAddress, 0)
  while (untimed.put(Buffer.alloc(MIB)) < 65 * MIB);
  await until(() => untimed.stats().durableAddress > 0)
})

test('without autoFlush nothing is written, and a full ring is an error that a flush cures', async (t) => {
  const log = scratchLog(t, { autoFlush: false, buffers: 2, flushIntervalMs: 0 })
  const before = contentsOf(log.path)
  t.throws(() => log.put(Buffer.alloc(2 * MIB)), { code: 'ERR_DATA_TOO_LARGE' })
  const address = log.put(patterned(1.5 * MIB))
  t.throws(() => log.put(Buffer.alloc(MIB)), { code: 'ERR_RING_EXHAUSTED', message: /flush/ })
  t.deepEqual(log.stats().buffers, [
    { used: MIB, writers: 0, sealed: true, flushing: false },
    { used: MIB / 2 + 16, writers: 0, sealed: false, flushing: false },
  ])
  t.true(log.read(address).equals(patterned(1.5 * MIB)))
  await sleep(50)
  t.deepEqual(contentsOf(log.path), before)
  log.flushSync()
  log.put(Buffer.alloc(2 * MIB - 12))
  await log.append(Buffer.alloc(3 * MIB))
  log.put('at the close')
  log.closeSync()
  const lengths = Array.from(closing(t, AppendLog.openSync(log.path)).records(), ({ data }) => data.length)
  t.deepEqual(lengths, [1.5 * MIB, 2 * MIB - 12, 3 * MIB, 12])
})

test('a trim removes whole segments, and replay refuses to skip what it removed', async (t) => {
  const log = scratchLog(t, { segmentSize: 64 * KIB })
  const addresses = Array.from({ length: 100 }, (_, index) => log.put(String(index).padEnd(10_000)))
  const lagging = log.records()
  lagging.next()
  await log.trim(addresses[50])
  t.is(fs.readdirSync(log.path).toSorted()[0], '0000000000070000.seg')
  t.throws(() => [...lagging], { code: 'ERR_NOT_FOUND' })
  log.trimSync(0)
  log.closeSync()
  const reopened = closing(t, AppendLog.openSync(log.path))
  t.is(reopened.stats().startAddress, addresses[46])
  t.deepEqual(textsOf(reopened).map(Number), [...addresses.keys()].slice(46))
  t.is(reopened.read(addresses[45]), undefined)
  t.throws(() => [...reopened.records({ from: addresses[45] })], { code: 'ERR_NOT_FOUND' })
  await t.throwsAsync(reopened.follow({ from: 0 }).next(), { code: 'ERR_NOT_FOUND' })
  reopened.trimSync(2 ** 53 - 1)
  t.is(fs.readdirSync(log.path).filter((name) => name.endsWith('.seg')).length, 1)
  t.true(reopened.put('more') > addresses[99])
})

test("the Writable makes a record of each chunk, pushes back, and is durable at 'finish'", async (t) => {
  const log = scratchLog(t, { autoFlush: false })
  const chunks = ['text', ...Array.from({ length: 30 }, (_, seed) => patterned(seed * 40 * KIB, seed))]
  await pipeline(Readable.from(chunks), log.writable())
  t.is(log.stats().durableAddress, log.stats().endAddress)
  t.deepEqual(
    Array.from(log.records(), ({ data }, index) => data.equals(Buffer.from(chunks[index]))),
    chunks.map(() => true),
  )

  const stream = log.writable()
  let written = 0
  while (stream.write(Buffer.alloc(KIB))) written += KIB
  t.true(written > 3 * MIB && written < 5 * MIB)
  await once(stream, 'drain')
  log.closeSync()
  t.like((await once(stream.end('late'), 'error'))[0], { code: 'ERR_CLOSED' })
})

for (const options of [{}, { shared: true }, { autoFlush: false }]) {
  test(`putMany stages records of every kind in a row, or none of them (${JSON.stringify(options)})`, (t) => {
    const log = scratchLog(t, options)
    const few = [
      '',
      'é😀\ud800',
      new Uint16Array([1, 2]),
      new ArrayBuffer(3),
      Buffer.from('buffer').subarray(1),
    ]
    const many = Array.from({ length: 5000 }, (_, index) => `${index}`.padEnd(index % 1000 ? 300 : 300 * KIB))
    const addresses = [few, [], many].flatMap((records) => log.putMany(records))
    const { endAddress } = log.stats()
    t.throws(() => log.putMany(['fine', 7]), { code: 'ERR_INVALID_ARG_TYPE' })
    t.throws(() => log.putMany('text'), { code: 'ERR_INVALID_ARG_TYPE' })
    t.throws(() => log.putMany(Array(257).fill(Buffer.alloc(MIB))), { code: 'ERR_DATA_TOO_LARGE' })
    t.throws(() => log.putMany(Array(2 ** 30)), { code: 'ERR_DATA_TOO_LARGE' })
    if (options.autoFlush === false) t.throws(() => log.putMany(many), { code: 'ERR_RING_EXHAUSTED' })
    const records = [...log.records()]
    t.true(options.autoFlush !== false || log.stats().endAddress === endAddress)
    t.deepEqual(
      records.map(({ address }) => address),
      addresses,
    )
    t.deepEqual(
      records.map(({ data }) => `${data}`),
      ['', 'é😀\ufffd', '\x01\0\x02\0', '\0\0\0', 'uffer', ...many],
    )
    log.closeSync()
    t.throws(() => log.putMany([]), { code: 'ERR_CLOSED' })
  })
}

test('a log of ten records takes little disk, open or closed', (t) => {
  const log = scratchLog(t)
  const diskBytes = () =>
    fs.readdirSync(log.path).reduce((sum, name) => sum + fs.statSync(`${log.path}/${name}`).blocks * 512, 0)
  for (let count = 0; count < 10; count++, log.flushSync()) log.put('record')
  t.true(diskBytes() < MIB)
  log.closeSync()
  t.true(diskBytes() < 100 * KIB)
})
