// Real clients of Level, and the move from LevelDB.

import fs from 'node:fs'
import { join } from 'node:path'

import factory from '@rdfjs/data-model'
import test from 'ava'
import { BytekeelLevel } from 'bytekeel/level'
import { ClassicLevel } from 'classic-level'
import { Quadstore } from 'quadstore'

import { KIB, patterned } from '../support/common.mjs'
import { linuxTest } from '../support/processes.mjs'
import { bytekeel, COMMAND, node, onTerminal, reported, scratchProject } from '../support/programs.mjs'
import { scratchFolder, scratchLevel } from '../support/scratch.mjs'

const AS_BYTES = { keyEncoding: 'buffer', valueEncoding: 'buffer' }

async function closedLevelDb(t, entries) {
  const classic = scratchLevel(t, AS_BYTES, ClassicLevel)
  await classic.batch(entries.map(([key, value]) => ({ type: 'put', key, value })))
  await classic.close()
  return classic
}

test('quadstore visits each quad once as it copies them, and takes long literals', async (t) => {
  const { literal, namedNode, quad } = factory
  const store = new Quadstore({ backend: scratchLevel(t), dataFactory: factory })
  await store.open()
  const [first, second, says] = ['first', 'second', 'says'].map((name) => namedNode(`urn:${name}`))
  const long = literal('a long text '.repeat(1500))
  const quadOf = (index) =>
    quad(namedNode(`urn:${index}`), says, index === 7 ? long : literal(`${index}`), first)
  await store.multiPut(Array.from({ length: 3000 }, (_, index) => quadOf(index)))
  let visited = 0
  for await (const { subject, predicate, object } of (await store.getStream({})).iterator) {
    visited++
    await store.put(quad(namedNode(`${subject.value}/copy`), predicate, object, second))
  }
  const countOf = async (pattern) => (await store.get(pattern)).items.length
  t.deepEqual([visited, await countOf({ graph: second }), await countOf({ object: long })], [3000, 3000, 2])
  await store.clear()
  t.is(await countOf({}), 0)
  await store.close()
})

test("LevelDB's own folder is refused with the way out, and left as it was", async (t) => {
  const { location } = await closedLevelDb(t, [['key', 'value']])
  const before = fs.readdirSync(location)
  const { cause } = await t.throwsAsync(scratchLevel(t, {}, BytekeelLevel, location).open())
  for (const refusal of [cause, await t.throwsAsync(BytekeelLevel.destroy(location))])
    t.deepEqual(
      [refusal.code, /bytekeel import-level FROM TO/.test(refusal.message)],
      ['ERR_UNSUPPORTED_FORMAT', true],
    )
  t.deepEqual(fs.readdirSync(location), before)
})

test('import-level copies every byte', async (t) => {
  const entries = Array.from({ length: 9000 }, (_, index) => [
    patterned(9, index),
    patterned(index % 300, index),
  ])
  const classic = await closedLevelDb(t, [...entries, [patterned(60 * KIB), patterned(900 * KIB)]])
  const to = join(scratchFolder(t), 'new')
  t.like(await reported('import-level', classic.location, to), [0, { keys: 9001 }])
  await classic.open()
  const digestOf = async (database) => Buffer.concat((await database.iterator().all()).flat())
  t.true((await digestOf(scratchLevel(t, AS_BYTES, BytekeelLevel, to))).equals(await digestOf(classic)))
})

linuxTest('import-level shows its progress on a terminal', async (t) => {
  const { location } = await closedLevelDb(t, [['key', 'value']])
  t.regex(
    await onTerminal(COMMAND, 'import-level', location, scratchFolder(t)),
    /Importing: 1 key.*Copied 1 key/s,
  )
})

test('import-level says why it cannot, and leaves nothing behind', async (t) => {
  const [classic, parent] = [await closedLevelDb(t, [['k'.repeat(70_000), '']]), scratchFolder(t)]
  const refusal = async (from = classic.location, to = join(parent, 'new')) =>
    (await bytekeel('import-level', from, to)).stderr
  t.regex(await refusal(), /starts with 'k+' does not fit.*ERR_DATA_TOO_LARGE/)
  t.regex(await refusal(parent), /holds no LevelDB database/)
  t.regex(await refusal(undefined, import.meta.dirname), /ERR_EXISTS/)
  const project = scratchProject(t)
  const words = [
    'node_modules/bytekeel/dist/src/cli/main.js',
    'import-level',
    classic.location,
    join(parent, 'new'),
  ]
  t.regex((await node(words, { cwd: project })).stderr, /npm install classic-level/)
  await classic.open()
  t.regex(await refusal(), /is in use.*ERR_LOCKED/)
  t.deepEqual(fs.readdirSync(parent), [])
})
