// Keys, values and their encodings; batches and renames.

import test from 'ava'
import { PathTree } from 'bytekeel'

import { KIB, MIB, patterned } from '../support/common.mjs'
import { closing, scratchTree } from '../support/scratch.mjs'

const TEXT = { valueEncoding: 'utf8' }
const everything = (tree) => Object.fromEntries(tree.entries())

test('put, get, has, delete and size agree', (t) => {
  const tree = scratchTree(t)
  t.deepEqual([tree.get('a'), tree.has('a'), tree.delete('a'), tree.size], [undefined, false, false, 0])
  for (const value of ['first', '', 'third']) {
    t.is(tree.put('a', value), undefined)
    t.deepEqual([tree.get('a'), tree.has('a'), tree.size], [Buffer.from(value), true, 1])
  }
  t.deepEqual([tree.delete('a'), tree.get('a'), tree.size], [true, undefined, 0])
})

test('awkward keys stay apart and in byte order, across a reopening', (t) => {
  const common = 'x'.repeat(8000)
  const texts = [
    '',
    '\0',
    '\0\0',
    'a',
    'a\0',
    'a/',
    'ab',
    'é',
    'e\u0301',
    '\uFFFD',
    '\uFFFF',
    '😀',
    '\uFEFFa',
  ]
  const keys = [
    ...texts,
    common,
    `${common}a`,
    `${common}b`,
    'y'.repeat(65_535),
    [0xff],
    [0xff, 0xff],
    [0xff, 0],
  ]
    .map((key) => Buffer.from(key))
    .toSorted(Buffer.compare)
  const options = { keyEncoding: 'buffer', valueEncoding: 'json' }
  const tree = scratchTree(t, options)
  for (const [index, key] of [...keys.entries()].toReversed()) tree.put(key, index)
  tree.closeSync()
  const reopened = closing(t, PathTree.openSync(tree.path, options))
  t.deepEqual(
    [...reopened.entries()],
    keys.map((key, index) => [key, index]),
  )
  t.deepEqual([...reopened.keys({ reverse: true })], keys.toReversed())
  for (const text of texts) t.deepEqual(keys[reopened.get(text)], Buffer.from(text))
  t.is(reopened.count(Buffer.of(0xff)), 3)
})

test('values of every size come back, from memory, the log and the blobs', async (t) => {
  const sizes = [0, 1, 4 * KIB, 4 * KIB + 1, 16 * KIB + 1, 32 * KIB, 32 * KIB + 1, 512 * KIB + 1, 64 * MIB]
  const tree = scratchTree(t)
  const check = (opener) => {
    for (const size of sizes) t.true(opener.get(`${size}`).equals(patterned(size, size)))
    for (const [key, value] of opener.entries()) t.true(value.equals(patterned(Number(key), key)))
  }
  for (const size of sizes) tree.put(`${size}`, patterned(size, size))
  check(tree)
  await tree.flush()
  check(closing(t, PathTree.openSync(tree.path, { readOnly: true })))
  await tree.close()
  check(closing(t, PathTree.openSync(tree.path)))
})

test("what goes in is copied, and what comes out is the caller's own", (t) => {
  const [tree, input] = [scratchTree(t), Uint16Array.of(1, 2, 3)]
  tree.put('a', input.subarray(1))
  tree.put('b', new DataView(input.buffer, 0, 1))
  input.fill(9)
  const values = [tree.get('a'), tree.get('a'), ...Array.from(tree.entries(), ([, value]) => value)]
  values[0].fill(7)
  values[2].fill(7)
  t.deepEqual([values[1], values[3], tree.get('a')], [Buffer.of(2, 0, 3, 0), Buffer.of(1), values[1]])
  t.deepEqual([...tree.get(values[3].fill('a'))], [2, 0, 3, 0])
})

test('a key that lies where get would put the value is refused, and not taken for the value', (t) => {
  const tree = scratchTree(t, {}, { small: 'value' })
  const hasRoomBehind = (value) => value.byteOffset + 16 <= value.buffer.byteLength
  const first = tree.get('small')
  const { buffer, byteOffset } = hasRoomBehind(first) ? first : tree.get('small')
  const key = new Uint8Array(buffer, byteOffset + 8, 4).fill(1)
  tree.put(key, 'other')
  t.throws(() => tree.get(key), { code: 'ERR_INVALID_ARG_VALUE' })
  t.is(String(tree.get(key.slice())), 'other')
})

test('what is too long, or of the wrong type, is refused with nothing changed, inside a batch too', (t) => {
  const [tree, detached] = [scratchTree(t, {}, { kept: 'old' }), new Uint8Array(4)]
  structuredClone(detached.buffer, { transfer: [detached.buffer] })
  for (const [key, value, code] of [
    ['k'.repeat(65_536), '', 'ERR_DATA_TOO_LARGE'],
    ['€'.repeat(21_846), '', 'ERR_DATA_TOO_LARGE'],
    [Buffer.alloc(65_536), '', 'ERR_DATA_TOO_LARGE'],
    ['k', Buffer.alloc(64 * MIB + 1), 'ERR_DATA_TOO_LARGE'],
    ['\uD800', '', 'ERR_ENCODING'],
    ['k', '\uDC00', 'ERR_ENCODING'],
    [7, '', 'ERR_INVALID_ARG_TYPE'],
    [new Uint16Array(1), '', 'ERR_INVALID_ARG_TYPE'],
    ['k', undefined, 'ERR_INVALID_ARG_TYPE'],
    ['k', {}, 'ERR_INVALID_ARG_TYPE'],
    [detached, '', 'ERR_INVALID_ARG_VALUE'],
    ['k', detached, 'ERR_INVALID_ARG_VALUE'],
  ]) {
    t.throws(() => tree.put(key, value), { code })
    t.throws(
      () =>
        tree.batch([
          { type: 'del', key: 'kept' },
          { type: 'put', key, value },
        ]),
      { code },
    )
  }
  const huge = [...'abcde'].map((key) => ({ type: 'put', key, value: Buffer.alloc(60 * MIB) }))
  t.throws(() => tree.batch(huge), { code: 'ERR_DATA_TOO_LARGE' })
  t.throws(() => tree.batch([{ type: 'get', key: 'k' }]), { code: 'ERR_INVALID_ARG_VALUE' })
  for (const wrong of [undefined, {}, [null]])
    t.throws(() => tree.batch(wrong), { code: 'ERR_INVALID_ARG_TYPE' })
  t.throws(() => tree.renamePrefix('k', 'x'.repeat(65_533)), { code: 'ERR_DATA_TOO_LARGE' })
  t.true(tree.batch([]))
  t.deepEqual(everything(tree), { kept: Buffer.from('old') })
})

test('a key that is too long to store is not found, and serves as a bound', async (t) => {
  const longest = '😀'.repeat(16_383) + 'abc'
  const tree = scratchTree(t, { valueEncoding: 'utf8' }, { [longest]: 'longest', '😁': 'after' })
  for (const long of [`${longest}\0`, longest + '😀'.repeat(50_000), Buffer.from(longest.repeat(3))]) {
    t.deepEqual([tree.get(long), tree.has(long), await tree.getMany([long])], [undefined, false, [undefined]])
    t.deepEqual([tree.count(long), tree.list(long), tree.longestPrefix(long)], [0, [], [longest, 'longest']])
    t.deepEqual([[...tree.keys({ gte: long })], [...tree.keys({ lte: long })]], [['😁'], [longest]])
    t.deepEqual(tree.list('', { startAfter: long }), [{ key: '😁', isPrefix: false }])
  }
})

test('JSON takes only what it gives back', (t) => {
  const [tree, cycle] = [scratchTree(t, { valueEncoding: 'json' }), []]
  for (const value of [null, 0, '\uD800', { a: [1, { b: false }] }]) {
    tree.put('k', value)
    t.deepEqual(tree.get('k'), value)
  }
  cycle.push(cycle)
  for (const value of [
    undefined,
    NaN,
    1n,
    cycle,
    [undefined],
    { at: new Date() },
    new Map(),
    Buffer.of(1),
    () => {},
  ])
    t.throws(() => tree.put('refused', value), { code: 'ERR_ENCODING' })
  t.is(tree.size, 1)
})

test('stored bytes that an encoding cannot carry are ERR_ENCODING, and a scan goes on after them', (t) => {
  const tree = scratchTree(t, {}, { a: Buffer.of(0xff), b: 'not JSON', '😀': '"\uFFFD"' })
  tree.put(Buffer.of(0x80), '1')
  const [texts, json] = ['utf8', 'json'].map((valueEncoding) =>
    closing(t, PathTree.openSync(tree.path, { valueEncoding })),
  )
  const keys = tree.keys({ gt: 'b' })
  for (const call of [() => texts.get('a'), () => json.get('b'), () => keys.next(), () => tree.list('')])
    t.throws(call, { code: 'ERR_ENCODING' })
  t.deepEqual([json.get('😀'), ...keys], ['\uFFFD', '😀'])
})

test('a batch applies in order, and only where its checks held beforehand', (t) => {
  const tree = scratchTree(t, TEXT, { a: '1', empty: '' })
  const changes = [
    { type: 'put', key: 'b', value: 'first' },
    { type: 'del', key: 'a' },
    { type: 'put', key: 'b', value: 'last' },
  ]
  for (const [key, value] of [
    ['a', '2'],
    ['a', undefined],
    ['b', 'last'],
    ['empty', undefined],
    ['none', ''],
  ])
    t.false(tree.batch([...changes, { type: 'check', key, value }]))
  t.deepEqual(everything(tree), { a: '1', empty: '' })
  t.true(
    tree.batch([
      ...changes,
      { type: 'check', key: 'a', value: '1' },
      { type: 'check', key: 'b', value: undefined },
    ]),
  )
  t.deepEqual(everything(tree), { b: 'last', empty: '' })
})

test("a batch's getters may use the tree, or take its bytes away", (t) => {
  const [tree, bytes] = [scratchTree(t), new Uint8Array(3)]
  const after = (action) => ({
    type: 'del',
    get key() {
      action()
      return 'none'
    },
  })
  const inner = () => tree.batch([{ type: 'put', key: 'inner', value: '' }])
  t.true(tree.batch([{ type: 'put', key: 'outer', value: '' }, after(inner)]))
  const transfer = () => structuredClone(bytes.buffer, { transfer: [bytes.buffer] })
  t.throws(
    () =>
      tree.batch([
        { type: 'del', key: 'outer' },
        { type: 'put', key: 'lost', value: bytes },
        after(transfer),
      ]),
    { code: 'ERR_INVALID_ARG_VALUE' },
  )
  t.true(tree.batch([]))
  t.deepEqual([...tree.keys()], ['inner', 'outer'])
})

test('rename replaces a key only where it is told to', (t) => {
  const tree = scratchTree(t, TEXT, { a: 'x'.repeat(100 * KIB), b: '2' })
  t.false(tree.rename('none', 'b'))
  t.throws(() => tree.rename('a', 'b'), { code: 'ERR_EXISTS' })
  t.true(
    tree.rename('a', 'c') &&
      tree.rename('c', 'b', { overwrite: true }) &&
      tree.rename('b', 'b', { overwrite: true }),
  )
  t.deepEqual(everything(tree), { b: 'x'.repeat(100 * KIB) })
})
