// The calls of bytekeel/level, and their order.

import fs from 'node:fs'
import { join } from 'node:path'

import test from 'ava'
import { PathTree } from 'bytekeel'
import { BytekeelLevel } from 'bytekeel/level'
import { ClassicLevel } from 'classic-level'

import { KIB, MIB, seeded } from '../support/common.mjs'
import { preloading } from '../support/compiled.mjs'
import { inProcess, linuxTest } from '../support/processes.mjs'
import { run } from '../support/programs.mjs'
import { closing, scratchFolder, scratchLevel } from '../support/scratch.mjs'

test('random writes and ranges give what classic-level gives', async (t) => {
  const [random, options] = [seeded(1), { keyEncoding: 'buffer' }]
  const both = [scratchLevel(t, options), scratchLevel(t, options, ClassicLevel)]
  const key = () => Buffer.from(Array.from({ length: 1 + random(3) }, () => [0, 97, 255][random(3)]))
  const range = () => ({
    ...Object.fromEntries(
      ['gt', 'gte', 'lt', 'lte'].filter(() => random(3) === 0).map((bound) => [bound, key()]),
    ),
    reverse: random(2) === 0,
    limit: random(8) - 1,
  })
  for (let step = 0; step < 300; step++) {
    const operations = Array.from({ length: 3 }, () => ({
      type: random(4) ? 'put' : 'del',
      key: key(),
      value: `${step}`,
    }))
    const [cleared, read] = [step % 10 === 0 && range(), range()]
    const outcomeOn = async (database) => {
      await database.batch(operations)
      if (cleared) await database.clear(cleared)
      return [await database.values(read).all(), await database.keys(read).all()]
    }
    t.deepEqual(await outcomeOn(both[0]), await outcomeOn(both[1]), `step ${step}`)
  }
})

test('a write with sync survives a kill, and a second process gets LEVEL_LOCKED until then', async (t) => {
  const folder = scratchFolder(t)
  const write = async (folder) => {
    const { BytekeelLevel } = await import('bytekeel/level')
    await new BytekeelLevel(folder, { flushIntervalMs: Infinity }).put('key', 'value', { sync: true })
    tellParent('written')
    await linger()
  }
  const writer = inProcess(t, write, [folder])
  await writer.hear()
  const database = scratchLevel(t, { cacheSize: 8, compression: false }, BytekeelLevel, folder)
  t.like(await t.throwsAsync(database.open()), {
    code: 'LEVEL_DATABASE_NOT_OPEN',
    cause: { code: 'LEVEL_LOCKED' },
  })
  await writer.kill()
  await database.open()
  t.is(await database.get('key'), 'value')
  t.is(closing(t, PathTree.openSync(folder, { readOnly: true, valueEncoding: 'utf8' })).get('key'), 'value')
})

test('loops of calls let the event loop turn, however many there are', async (t) => {
  const [database, state] = [scratchLevel(t), { turns: 0 }]
  await database.put('key', 'value')
  const count = () => ++state.turns < 3 && setImmediate(count)
  const loop = async (call) => {
    for (let calls = 0; state.turns < 3; calls++)
      await (calls < 1e6 ? call() : Promise.reject(new Error('no turn')))
  }
  for (const call of [
    () => database.get('key'),
    () => database.put('key', ''),
    () => database.keys().all(),
  ]) {
    state.turns = 0
    setImmediate(count)
    await t.notThrowsAsync(Promise.all(Array.from({ length: 20 }, () => loop(call))))
  }
})

test('calls take effect in their order, though some wait for the disk', async (t) => {
  const [database, large] = [scratchLevel(t), 'L'.repeat(3 * MIB)]
  await database.open()
  const calls = []
  for (let round = 0; round < 5; round++) {
    void database.put('a', large + round)
    const [iterator, snapshot] = [database.values({ lte: 'a' }), database.snapshot()]
    calls.push(
      database.get('a'),
      database.put('a', 'small'),
      database.getMany(['a']),
      database.clear({ lt: 'b' }),
    )
    calls.push(database.has('a'), database.put('a', 'after'), iterator.all(), database.get('a', { snapshot }))
    t.is(database.getSync('a'), 'after')
  }
  const outcomes = (await Promise.all(calls)).flat().map((it) => (it?.length > MIB ? it.at(-1) : it))
  const expected = (round) => [round, undefined, 'small', undefined, false, undefined, round, round]
  t.deepEqual(outcomes, [...'01234'].flatMap(expected))
})

for (const ending of ['close', 'exit']) {
  test(`writes that nobody awaited are done before the ${ending}`, async (t) => {
    const write = async (folder, how) => {
      const database = new (await import('bytekeel/level')).BytekeelLevel(folder)
      await database.open()
      for (let index = 0; index < 50; index++)
        void database.put(`${index}`, 'x'.repeat(MIB), { sync: index % 2 > 0 })
      if (how === 'exit') process.exit()
      await database.close()
    }
    const folder = scratchFolder(t)
    t.is(await inProcess(t, write, [folder, ending]).ended, 0)
    t.is(closing(t, PathTree.openSync(folder)).size, 50)
  })
}

test('an iterator beside atomic transfers sums to the total', async (t) => {
  const [database, random] = [scratchLevel(t, { valueEncoding: 'json' }), seeded(2)]
  await database.batch(
    Array.from({ length: 2000 }, (_, index) => ({ type: 'put', key: `${index}`, value: 100 })),
  )
  let total = 0
  for await (const balance of database.values()) {
    total += balance
    const keys = [`${random(1000)}`, `${1000 + random(1000)}`]
    const [from, to] = await database.getMany(keys)
    await database.batch([from - 7, to + 7].map((value, side) => ({ type: 'put', key: keys[side], value })))
  }
  t.is(total, 200_000)
})

test('half an emoji, a key too long to store, and highWaterMarkBytes are as in classic-level', async (t) => {
  const [half, long] = ['a😀'.slice(0, 2), 'k'.repeat(70_000)]
  const outcomeOn = async (database) => {
    await database.put(half, half)
    await database.batch([{ type: 'put', key: `${half}!`, value: `!${half}` }])
    await database.batch().put(`b${half}`, half).put(long.slice(0, 65_535), 'longest').write()
    const sought = database.keys()
    sought.seek(`${half} `)
    const lengths = [0, 8, 9, 1e6].map((highWaterMarkBytes) =>
      database.iterator({ highWaterMarkBytes }).nextv(9),
    )
    return [
      await database.iterator({ keyEncoding: 'hex', valueEncoding: 'hex' }).all(),
      await database.getMany([half, 'a\uFFFD', long]),
      [database.getSync(half), await database.has(long), await sought.next()],
      await database.values({ gt: half, lt: long }).all(),
      (await Promise.all(lengths)).map((entries) => entries.length),
      await database.clear({ gte: long }).then(() => database.values().all()),
    ]
  }
  t.deepEqual(await outcomeOn(scratchLevel(t)), await outcomeOn(scratchLevel(t, {}, ClassicLevel)))
})

test("another database's snapshot is refused", async (t) => {
  const [database, other] = [scratchLevel(t), scratchLevel(t)]
  await other.open()
  await t.throwsAsync(database.get('key', { snapshot: other.snapshot() }), { code: 'ERR_INVALID_ARG_VALUE' })
})

linuxTest('no asynchronous call reads the disk on the main thread', async (t) => {
  const read = async (folder) => {
    const database = new (await import('bytekeel/level')).BytekeelLevel(folder)
    await database.open()
    setFault('main-thread-reads-fail')
    const ours = await Promise.all([
      database.get('1500'),
      database.getMany(['1', '2999']),
      database.has('700'),
    ])
    await Promise.all([
      database.put('1200', 'new'),
      database.del('2200'),
      database.clear({ gte: '8', limit: 5 }),
    ])
    const answers = [ours.flat().map((it) => it.length ?? it), (await database.iterator().all()).length]
    return [...answers, failureOf(() => database.getSync('400'))?.code]
  }
  const database = scratchLevel(t)
  await database.batch(
    Array.from({ length: 3000 }, (_, index) => ({ type: 'put', key: `${index}`, value: 'v'.repeat(KIB) })),
  )
  await database.close()
  // This drops the packs from the page cache.
  for (const name of fs.readdirSync(join(database.location, 'packs')))
    await run(['dd', `if=${join(database.location, 'packs', name)}`, 'iflag=nocache', 'count=0'])
  const options = preloading(t, 'faulty-disk', { FAULTS: scratchFolder(t) })
  t.deepEqual(await inProcess(t, read, [database.location], options).result(), [
    [KIB, KIB, KIB, true],
    2994,
    'LEVEL_IO_ERROR',
  ])
})

test('a chained batch takes its bytes at once, and nextv stops at large values', async (t) => {
  const database = scratchLevel(t, { keyEncoding: 'buffer', valueEncoding: 'buffer' })
  await database.open()
  const [batch, key, value] = [database.batch(), Buffer.alloc(1), Buffer.alloc(2 ** 19)]
  for (const byte of [1, 2, 3]) batch.put(key.fill(byte), value.fill(byte))
  await batch.write()
  const entries = await database.iterator().nextv(1000)
  t.deepEqual(
    entries.map((entry) => entry.map(([first]) => first).join()),
    ['1,1', '2,2'],
  )
})
