// The methods that classic-level adds to abstract-level's.

import fs from 'node:fs'
import { join } from 'node:path'

import test from 'ava'
import { BytekeelLevel } from 'bytekeel/level'

import { contentsOf, flipByte, KIB, warningsOf } from '../support/common.mjs'
import { reported } from '../support/programs.mjs'
import { scratchFixture, scratchFolder, scratchLevel } from '../support/scratch.mjs'

const valueOf = (index) => `value of ${index}.`.padEnd(KIB)

async function filled(t) {
  const database = scratchLevel(t)
  await database.batch(
    Array.from({ length: 3000 }, (_, index) => ({
      type: 'put',
      key: `${1000 + index}`,
      value: valueOf(index),
    })),
  )
  return database
}

function spoil(folder, text) {
  const [name, bytes] = Object.entries(contentsOf(folder)).find(([, content]) => content.includes(text))
  flipByte(join(folder, name), bytes.indexOf(text))
}

test('approximateSize, compactRange and getProperty follow the data', async (t) => {
  const database = await filled(t)
  const fileBytes = () => Number(/fileBytes: (\d+)/.exec(database.getProperty('leveldb.stats'))[1])
  t.is(await database.approximateSize('1500', '3500'), 2000 * (4 + KIB))
  t.is(await database.approximateSize('32', '33', { keyEncoding: 'hex' }), 1000 * (4 + KIB))
  await database.compactRange('', '~')
  t.true(fileBytes() > 3000 * KIB)
  void database.clear({ gte: '1100' })
  await database.compactRange('', '~')
  t.true(fileBytes() < 150 * KIB)
  t.deepEqual(
    ['leveldb.num-files-at-level0', 'unknown'].map((name) => database.getProperty(name)),
    ['0', ''],
  )
  await t.throwsAsync(database.approximateSize('a'), { instanceOf: TypeError })
  await database.close()
  await t.throwsAsync(database.compactRange('a', 'b'), { code: 'LEVEL_DATABASE_NOT_OPEN' })
  t.throws(() => database.getProperty('leveldb.stats'), { code: 'LEVEL_DATABASE_NOT_OPEN' })
  t.is(await scratchLevel(t).approximateSize('a', 'b'), 0)
})

test("destroy deletes a closed database of either format, and nobody else's files", async (t) => {
  const [database, old] = [await filled(t), scratchFixture(t, 'tree-v1')]
  await t.throwsAsync(BytekeelLevel.destroy(database.location), { code: 'LEVEL_LOCKED' })
  await database.close()
  fs.writeFileSync(join(database.location, 'mine'), '')
  for (const location of [database.location, database.location, old, old])
    await BytekeelLevel.destroy(location)
  t.deepEqual([fs.readdirSync(database.location), fs.existsSync(old)], [['mine'], false])

  const other = scratchFolder(t)
  fs.mkdirSync(join(other, 'log'))
  fs.writeFileSync(join(other, 'log/mine'), '')
  await BytekeelLevel.destroy(other)
  t.deepEqual(Object.keys(contentsOf(other)), ['log/mine'])
})

test('a database whose destruction was cut short opens empty', async (t) => {
  const folder = scratchFixture(t, 'tree-v1')
  fs.renameSync(join(folder, 'tree.meta'), join(folder, 'destroy.tmp'))
  t.deepEqual(await scratchLevel(t, {}, BytekeelLevel, folder).keys().all(), [])
})

test.serial('repair keeps what is intact, sets the damaged files aside, and warns', async (t) => {
  const database = await filled(t)
  const { location } = database
  await database.put('large', 'a large value '.repeat(9000))
  await t.throwsAsync(BytekeelLevel.repair(location), { code: 'LEVEL_LOCKED' })
  await database.close()
  const intact = contentsOf(location)
  t.deepEqual([await warningsOf(() => BytekeelLevel.repair(location)), contentsOf(location)], [[], intact])

  for (const text of [valueOf(1500), 'a large value']) spoil(location, text)
  t.regex(`${await warningsOf(() => BytekeelLevel.repair(location))}`, /^BYTEKEEL_DATA_LOST/)
  const [, { losses }] = await reported('verify', join(location, 'lost/1'))
  t.like(await reported('verify', location), [0, { keys: 3001 - losses[0].keys - losses[1].keys }])
  await database.open()
  t.deepEqual(await database.getMany(['1000', '2500', 'large']), [valueOf(0), undefined, undefined])
})

test.serial('a repair that was cut short is refused until it is run again, and then warns', async (t) => {
  for (const moved of [[], ['packs'], ['packs', 'log'], ['packs', 'log', 'tree.meta']]) {
    const copy = await filled(t)
    await copy.close()
    const damaged = scratchFolder(t)
    fs.cpSync(copy.location, join(damaged, 'repaired'), { recursive: true })
    for (const part of ['packs', 'log'])
      fs.mkdirSync(join(damaged, moved.includes(part) ? 'lost/1' : '', part), { recursive: true })
    for (const part of moved) fs.renameSync(join(damaged, 'repaired', part), join(damaged, part))
    fs.writeFileSync(join(damaged, 'repair.tmp'), '')
    const database = scratchLevel(t, {}, BytekeelLevel, damaged)
    if (moved.includes('tree.meta')) await database.close()
    else t.regex((await t.throwsAsync(database.open())).cause.message, /repair was interrupted/)
    t.regex(`${await warningsOf(() => BytekeelLevel.repair(damaged))}`, /^BYTEKEEL_DATA_LOST/)
    t.deepEqual(fs.readdirSync(join(damaged, 'lost/1')).toSorted(), ['log', 'packs', 'tree.meta'])
    t.false(fs.existsSync(join(damaged, 'repair.tmp')))
    await database.open()
    t.is((await database.keys().all()).length, 3000)
  }
})

test('a close that fails leaves the database closed, so that it opens again', async (t) => {
  const database = await filled(t)
  fs.rmSync(database.location, { recursive: true })
  await t.throwsAsync(database.close(), { code: 'LEVEL_DATABASE_NOT_CLOSED' })
  t.is(database.status, 'closed')
  await database.open()
  await database.put('a', 'b')
  t.deepEqual(await database.keys().all(), ['a'])
})
