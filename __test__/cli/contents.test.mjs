// `inspect PATH`, `log cat`, `tree ls` and `tree get`, each beside a writer.

import test from 'ava'

import { contentsOf, idOf, patterned } from '../support/common.mjs'
import { linuxTest } from '../support/processes.mjs'
import { bytekeel, COMMAND, node, onTerminal, reported, run, started } from '../support/programs.mjs'
import { scratchBlobs, scratchLog, scratchStack, scratchTree } from '../support/scratch.mjs'

const HOSTILE = Buffer.concat([Buffer.from('é\x1b]0;title\x07\u009b\u202e\\'), Buffer.of(0xff)])
const ESCAPED = String.raw`é\x1b]0;title\x07\u009b\u202e\\\xff`

test('inspect sums up each kind of store, and changes none', async (t) => {
  const [log, stack, blobs, tree] = [
    scratchLog(t),
    scratchStack(t),
    scratchBlobs(t),
    scratchTree(t, {}, { a: '1', b: '2' }),
  ]
  await Promise.all([
    log.append('x'),
    stack.push('abc'),
    blobs.write(idOf(1), 'x'),
    blobs.flush(),
    tree.close(),
  ])
  const before = contentsOf(tree.path)
  t.like(await reported('inspect', log.path), [
    0,
    { kind: 'log', durableAddress: log.stats().durableAddress },
  ])
  t.like(await reported('inspect', stack.path), [0, { kind: 'stack', length: 3 }])
  t.like(await reported('inspect', blobs.path), [0, { kind: 'blob store', blobs: 1 }])
  t.regex((await bytekeel('inspect', tree.path)).stdout, /^tree .*\nkeys +2\n/)
  t.like(contentsOf(tree.path), before)
})

test('log cat gives a pipe the very bytes, and --json their addresses', async (t) => {
  const log = scratchLog(t)
  const addresses = ['one', 'two\n', HOSTILE].map((data) => log.put(data))
  log.flushSync()
  const { stdout } = await node([COMMAND, 'log', 'cat', log.path], { encoding: 'buffer' })
  t.deepEqual(stdout, Buffer.concat([Buffer.from('one\ntwo\n'), HOSTILE, Buffer.from('\n')]))
  t.like(await reported('log', 'cat', log.path, '--from', addresses[1]), [
    0,
    { address: addresses[1], next: addresses[2], data: 'two\n' },
    { dataBase64: HOSTILE.toString('base64') },
  ])
  t.regex((await bytekeel('tree', 'ls', log.path)).stderr, /is not a tree, but a log/)
})

test('log cat --follow prints each record as it becomes durable', async (t) => {
  const log = scratchLog(t)
  const follower = started(t, [COMMAND, 'log', 'cat', '--follow', log.path])
  for (const text of ['one', 'two', 'three']) {
    await log.append(text)
    t.is(await follower.nextLine(), text)
  }
})

test('a closed pipe ends it quietly', async (t) => {
  const log = scratchLog(t)
  for (let count = 0; count < 100_000; count++) log.put('a line of some length')
  log.flushSync()
  const line = 'set -o pipefail; "$0" "$1" log cat --follow "$2" | head -n 1'
  t.deepEqual(await run(['bash', '-c', line, process.execPath, COMMAND, log.path]), {
    status: 0,
    stdout: 'a line of some length\n',
    stderr: '',
  })
})

test('tree ls lists a level or all, however many, and tree get gives the very bytes', async (t) => {
  const [value, many] = [
    patterned(100_000),
    Array.from({ length: 2500 }, (_, index) => `many/${1000 + index}`),
  ]
  const tree = scratchTree(
    t,
    {},
    { 'a/b/c': '', 'a/d': value, ...Object.fromEntries(many.map((key) => [key, ''])) },
  )
  tree.flushSync()
  t.is((await bytekeel('tree', 'ls', tree.path)).stdout, 'a/\nmany/\n')
  t.is((await bytekeel('tree', 'ls', '-r', tree.path, 'a/')).stdout, 'a/b/c\na/d\n')
  t.is((await bytekeel('tree', 'ls', tree.path, 'many/')).stdout, `${many.join('\n')}\n`)
  t.deepEqual(await reported('tree', 'ls', tree.path, 'a/'), [
    0,
    { key: 'a/b/', isPrefix: true },
    { key: 'a/d', isPrefix: false },
  ])
  t.true(
    (await node([COMMAND, 'tree', 'get', tree.path, 'a/d'], { encoding: 'buffer' })).stdout.equals(value),
  )
  t.like(await bytekeel('tree', 'get', tree.path, 'a'), { status: 1, stdout: '' })
})

linuxTest('stored bytes reach a terminal escaped', async (t) => {
  const [log, tree] = [scratchLog(t), scratchTree(t)]
  tree.put(HOSTILE, '')
  tree.put('/', HOSTILE)
  await Promise.all([log.append(HOSTILE), tree.flush()])
  t.is(await onTerminal(COMMAND, 'log', 'cat', log.path), `${ESCAPED}\r\n`)
  t.is(await onTerminal(COMMAND, 'tree', 'ls', tree.path), `/\r\n${ESCAPED}\r\n`)
  t.is(await onTerminal(COMMAND, 'tree', 'get', tree.path, '/'), `${ESCAPED}\r\n`)
  await log.append('\u009b\u202e')
  t.regex(await onTerminal(COMMAND, 'log', 'cat', '--json', log.path), /^[ -~\r\n]*\\u009b\\u202e"}\r\n$/)
})
