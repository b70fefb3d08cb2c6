// Ranges, listings and the operations on prefixes.

import assert from 'node:assert/strict'

import test from 'ava'
import { PathTree } from 'bytekeel'

import { MIB, seeded } from '../support/common.mjs'
import { closing, scratchFolder, scratchTree } from '../support/scratch.mjs'

const FILES = ['a', 'a/', 'a/b', 'a/c/d', 'a/c/e', 'a/f/g/h', 'a0', 'b::c::d']
const files = (t) =>
  scratchTree(t, { valueEncoding: 'utf8' }, Object.fromEntries(FILES.map((key) => [key, key])))

function listOf(keys, prefix, { delimiter = '/', startAfter, limit } = {}) {
  const items = new Map()
  for (const key of keys.filter((other) => other.startsWith(prefix))) {
    const at = delimiter === '' ? -1 : key.indexOf(delimiter, prefix.length)
    items.set(at < 0 ? key : key.slice(0, at + delimiter.length), at >= 0)
  }
  return Array.from(items, ([key, isPrefix]) => ({ key, isPrefix }))
    .filter(({ key }) => startAfter === undefined || key > startAfter)
    .slice(0, limit)
}

test('a listing has one level, and pages by its last key', (t) => {
  const tree = files(t)
  const level = [
    { key: 'a/', isPrefix: false },
    { key: 'a/b', isPrefix: false },
    { key: 'a/c/', isPrefix: true },
    { key: 'a/f/', isPrefix: true },
  ]
  t.deepEqual(tree.list('a/'), level)
  t.deepEqual(
    level.flatMap(({ key }) => tree.list('a/', { startAfter: key, limit: 1 })),
    level.slice(1),
  )
  t.deepEqual(tree.list('b::', { delimiter: '::' }), [{ key: 'b::c::', isPrefix: true }])
  t.deepEqual(
    [tree.list('', { delimiter: '' }).length, tree.list('c'), tree.list('', { limit: 0 })],
    [8, [], []],
  )
})

test('a prefix is counted, deleted and renamed as bytes, not as a folder', (t) => {
  const tree = files(t)
  t.deepEqual(
    ['', 'a', 'a/', 'a/c', 'c'].map((prefix) => tree.count(prefix)),
    [8, 7, 5, 2, 0],
  )
  t.deepEqual(
    ['a/c/x', 'a/bb', 'b'].map((key) => tree.longestPrefix(key)),
    [['a/', 'a/'], ['a/b', 'a/b'], undefined],
  )
  t.throws(() => tree.renamePrefix('a/', 'b'), { code: 'ERR_EXISTS' })
  t.deepEqual(
    [tree.renamePrefix('a/c', 'a/c/in'), tree.get('a/c/in/d'), tree.renamePrefix('x', 'y')],
    [2, 'a/c/d', 0],
  )
  t.deepEqual(
    [tree.deletePrefix('a/'), tree.deletePrefix('a/'), ...tree.keys()],
    [5, 0, 'a', 'a0', 'b::c::d'],
  )
})

test('wrong options are refused at the call', (t) => {
  const tree = files(t)
  for (const [call, code] of [
    [() => tree.entries({ start: 'a' }), 'ERR_INVALID_ARG_VALUE'],
    [() => tree.entries({ gt: 1 }), 'ERR_INVALID_ARG_TYPE'],
    [() => tree.keys({ limit: -1 }), 'ERR_OUT_OF_RANGE'],
    [() => tree.keys('a'), 'ERR_INVALID_ARG_TYPE'],
    [() => tree.list(), 'ERR_INVALID_ARG_TYPE'],
    [() => tree.list('', { delimiter: 47 }), 'ERR_INVALID_ARG_TYPE'],
    [() => tree.list('', { limit: 1.5 }), 'ERR_OUT_OF_RANGE'],
    [() => tree.deletePrefix(), 'ERR_INVALID_ARG_TYPE'],
    [() => tree.rename('a', 'z', { overwrite: 1 }), 'ERR_INVALID_ARG_TYPE'],
  ])
    t.throws(call, { code })
  t.is(tree.size, FILES.length)
})

for (const reverse of [false, true]) {
  test(`a scan beside writes is in order, and misses no key that stays (reverse: ${reverse})`, (t) => {
    const [tree, random, seen] = [scratchTree(t), seeded(1), []]
    const stable = Array.from({ length: 3000 }, (_, index) => `${10_000 + index}`)
    for (const key of stable) tree.put(key, Buffer.alloc(300))
    for (const key of tree.keys({ reverse })) {
      seen.push(key)
      tree.put(`${stable[random(3000)]}+`, Buffer.alloc(2000))
      tree.delete(`${stable[random(3000)]}+`)
    }
    if (reverse) seen.reverse()
    t.deepEqual(seen, [...new Set(seen)].toSorted())
    t.deepEqual(
      seen.filter((key) => !key.endsWith('+')),
      stable,
    )
  })
}

test('seeded random calls agree with a Map, on the smallest cache', async (t) => {
  const [random, folder, model] = [seeded(5), scratchFolder(t), new Map()]
  const open = () => closing(t, PathTree.openSync(folder, { valueEncoding: 'utf8', cacheBytes: MIB }))
  const word = (most) => Array.from({ length: random(most) }, () => 'ab/é'[random(4)]).join('')
  const maybe = (value) => (random(3) === 0 ? value : undefined)
  const sorted = (prefix = '') => [...model.keys()].filter((key) => key.startsWith(prefix)).toSorted()
  const put = (key = word(9), value = word(5).padEnd(random(8) === 0 ? random(40_000) : 2000)) => {
    tree.put(key, value)
    model.set(key, value)
  }
  const calls = [
    ...Array(6).fill(put),
    (key = word(6)) => assert.equal(tree.delete(key), model.delete(key)),
    (key = word(6)) => assert.equal(tree.get(key), model.get(key)),
    (prefix = word(4)) => assert.equal(tree.count(prefix), sorted(prefix).length),
    (prefix = word(4)) => {
      const options = {
        delimiter: maybe(word(3)),
        startAfter: maybe(prefix + word(4)),
        limit: maybe(random(9)),
      }
      assert.deepEqual(tree.list(prefix, options), listOf(sorted(), prefix, options))
    },
    () => {
      const [prefix, gt, gte, lt, lte] = Array.from({ length: 5 }, () => maybe(word(4)))
      const range = { prefix, gt, gte, lt, lte, reverse: maybe(true), limit: maybe(random(40)) }
      const keys = sorted(prefix).filter((key) => !(key <= gt || key < gte || key >= lt || key > lte))
      const wanted = (range.reverse ? keys.toReversed() : keys).slice(0, range.limit)
      assert.deepEqual(
        [...tree.entries(range)],
        wanted.map((key) => [key, model.get(key)]),
      )
    },
    (key = word(12)) =>
      assert.equal(
        tree.longestPrefix(key)?.[0],
        sorted().findLast((other) => key.startsWith(other)),
      ),
  ]
  let tree = open()
  for (let round = 0; round < 5; round++) {
    for (let step = 0; step < 700; step++) calls[random(calls.length)]()
    const [prefix, keys] = [`ab${'ab/é'[round % 4]}`, sorted(`ab${'ab/é'[round % 4]}`)]
    t.is(round % 2 ? tree.deletePrefix(prefix) : tree.renamePrefix(prefix, `${round}`), keys.length)
    for (const key of keys) {
      if (round % 2 === 0) model.set(key.replace(prefix, round), model.get(key))
      model.delete(key)
    }
    await tree.close()
    tree = open()
  }
  t.true(tree.size === model.size && tree.stats().blobs > 4 && tree.stats().cachedBytes <= MIB)
})
