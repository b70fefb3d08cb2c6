// bytekeel/level.

import fs from 'node:fs'
import { join } from 'node:path'

import test from 'ava'
import { PathTree } from 'bytekeel'
import { BytekeelLevel } from 'bytekeel/level'
import { ClassicLevel } from 'classic-level'

import { seeded } from './support/common.mjs'
import { inProcess } from './support/processes.mjs'
import { node, scratchProject } from './support/programs.mjs'
import { closing, scratchFolder } from './support/scratch.mjs'

function scratchLevel(t, Level = BytekeelLevel, options = {}, folder = scratchFolder(t)) {
  const database = new Level(folder, options)
  t.teardown(() => database.close())
  return database
}

test("abstract-level's own suite passes", async (t) => {
  const project = scratchProject(t, 'abstract-level', 'tape')
  fs.copyFileSync(join(import.meta.dirname, 'support/level-suite.cjs'), join(project, 'suite.cjs'))
  const { status, stdout, stderr } = await node(['suite.cjs', scratchFolder(t)], { cwd: project })
  t.deepEqual([status, stderr, stdout.match(/^not ok.*/gm)], [0, '', null])
  t.true(Number(stdout.match(/^# pass +(\d+)/m)[1]) > 4000)
})

test('random writes and ranges give what classic-level gives', async (t) => {
  const [random, options] = [seeded(1), { keyEncoding: 'buffer' }]
  const both = [scratchLevel(t, BytekeelLevel, options), scratchLevel(t, ClassicLevel, options)]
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
  const database = scratchLevel(t, BytekeelLevel, { cacheSize: 8, compression: false }, folder)
  t.like(await t.throwsAsync(database.open()), {
    code: 'LEVEL_DATABASE_NOT_OPEN',
    cause: { code: 'LEVEL_LOCKED' },
  })
  await writer.kill()
  await database.open()
  t.is(await database.get('key'), 'value')
  t.is(closing(t, PathTree.openSync(folder, { readOnly: true, valueEncoding: 'utf8' })).get('key'), 'value')
})

test("LevelDB's own folder is refused, and left as it was", async (t) => {
  const classic = scratchLevel(t, ClassicLevel)
  await classic.put('key', 'value')
  await classic.close()
  const before = fs.readdirSync(classic.location)
  const { cause } = await t.throwsAsync(scratchLevel(t, BytekeelLevel, {}, classic.location).open())
  t.deepEqual([cause.code, fs.readdirSync(classic.location)], ['ERR_UNSUPPORTED_FORMAT', before])
})

test('a loop of calls lets the event loop turn', async (t) => {
  const [database, state] = [scratchLevel(t), { hasTurned: false }]
  await database.open()
  setImmediate(() => (state.hasTurned = true))
  for (let count = 0; count < 2000; count++) await database.get('key')
  t.true(state.hasTurned)
})

test('a chained batch takes its bytes at once, and nextv stops at large values', async (t) => {
  const database = scratchLevel(t, BytekeelLevel, { keyEncoding: 'buffer', valueEncoding: 'buffer' })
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
