// Transactions and watches, with and without `shared`.

import test from 'ava'
import { PathTree } from 'bytekeel'

import { KIB, MIB, sleep, tellParent } from '../support/common.mjs'
import { inProcess, inWorker } from '../support/processes.mjs'
import { closing, scratchFolder, scratchLevel, scratchTree } from '../support/scratch.mjs'

const contentOf = (source, range) => Object.fromEntries(source.entries(range))
const nextOf = async (watch) => (await watch.next()).value.keys

for (const shared of [false, true]) {
  const options = { shared, valueEncoding: 'json' }
  const both = (title, body) => test(`${title}, with shared: ${shared}`, body)

  both('a transaction sees its own writes, and applies them at its end', (t) => {
    const tree = scratchTree(t, options, { a: 1, b: 2, d: 4 })
    const large = 'x'.repeat(100 * KIB)
    const result = tree.transaction((own) => {
      own.put('c', large)
      t.deepEqual([own.delete('a'), own.delete('a'), own.has('a'), own.get('c')], [true, false, false, large])
      t.deepEqual([...own.keys({ reverse: true, limit: 2 })], ['d', 'c'])
      t.deepEqual(
        [contentOf(own), contentOf(tree)],
        [
          { b: 2, c: large, d: 4 },
          { a: 1, b: 2, d: 4 },
        ],
      )
      return 'result'
    })
    t.deepEqual([result, contentOf(tree), tree.size], ['result', { b: 2, c: large, d: 4 }, 3])
  })

  both("a transaction's iterator sees the writes between its steps", (t) => {
    const tree = scratchTree(t, options, { a: 1, b: 2, c: 3, e: 5 })
    const seen = []
    tree.transaction((own) => {
      for (const entry of own.entries({ limit: 5 })) {
        if (seen.push(entry.join('')) === 1) own.delete('b')
        if (entry[0] === 'c') own.put('d', 4)
        if (entry[0] === 'e') for (const key of 'fg') own.put(key, 6)
      }
    })
    t.deepEqual(seen, ['a1', 'c3', 'd4', 'e5', 'f6'])
  })

  both('work that throws, returns a promise or closes the tree changes nothing', (t) => {
    const tree = scratchTree(t, options, { a: 1 })
    let kept, iterator
    const failing = (end) => () =>
      tree.transaction((own) => {
        ;[kept, iterator] = [own, own.keys()]
        own.put('a', 2)
        return end(own)
      })
    t.throws(
      failing(() => JSON.parse('')),
      { instanceOf: SyntaxError },
    )
    t.throws(
      failing(async (own) => own.put('a', await sleep(1, 3))),
      { code: 'ERR_INVALID_ARG_VALUE' },
    )
    t.throws(
      failing(() => tree.put('b', 1)),
      { code: 'ERR_LOCKED', message: /transaction/ },
    )
    t.throws(
      failing(() => tree.transaction(() => {})),
      { code: 'ERR_LOCKED' },
    )
    t.throws(
      failing((own) => own.put('k'.repeat(MIB), 1)),
      { code: 'ERR_DATA_TOO_LARGE' },
    )
    for (const call of [() => kept.get('a'), () => kept.put('a', 1), () => iterator.next()])
      t.throws(call, { code: 'ERR_CLOSED' })
    t.throws(() => tree.transaction(), { code: 'ERR_INVALID_ARG_TYPE' })
    t.throws(
      failing(() => tree.closeSync()),
      { code: 'ERR_CLOSED' },
    )
    const reader = closing(t, PathTree.openSync(tree.path, { ...options, readOnly: true }))
    t.deepEqual(contentOf(reader), { a: 1 })
    t.throws(() => reader.transaction(() => {}), { code: 'ERR_READ_ONLY' })
  })

  both('transactions and checked batches of several threads lose no increment', async (t) => {
    const tree = scratchTree(t, options, { count: 0 })
    const add = (path, asked, isBatch) => {
      const own = PathTree.openSync(path, asked)
      const increment = (value) =>
        own.batch([
          { type: 'check', key: 'count', value },
          { type: 'put', key: 'count', value: value + 1 },
        ])
      for (let count = 0; count < 3000;) {
        if (isBatch) count += increment(own.get('count'))
        else count += own.transaction((it) => (it.put('count', it.get('count') + 1), 1))
      }
      own.closeSync()
    }
    await Promise.all(
      [false, true, false].map((isBatch) => inWorker(t, add, [tree.path, options, isBatch]).result()),
    )
    t.is(tree.get('count'), 9000)
  })

  both(
    'a transaction that never ends costs ERR_TIMEOUT, and nothing once its worker is terminated',
    async (t) => {
      const tree = scratchTree(t, { ...options, busyTimeoutMs: 100 }, { a: 1 })
      const hang = (path, asked) =>
        PathTree.openSync(path, asked).transaction((own) => {
          own.put('a', 2)
          tellParent('inside')
          for (;;);
        })
      const worker = inWorker(t, hang, [tree.path, options])
      await worker.hear()
      t.throws(() => tree.put('b', 1), { code: 'ERR_TIMEOUT' })
      t.is(tree.get('a'), 1)
      await worker.kill()
      tree.put('c', 3)
      t.deepEqual(contentOf(tree), { a: 1, c: 3 })
    },
  )

  both('an exit within a transaction keeps the earlier writes, and none of its own', async (t) => {
    const path = scratchFolder(t)
    const exit = (folder, asked) => {
      const tree = PathTree.openSync(folder, asked)
      tree.put('a', 1)
      tree.transaction((own) => process.exit(own.put('a', 2)))
    }
    t.is(await inProcess(t, exit, [path, options]).ended, 0)
    t.deepEqual(contentOf(closing(t, PathTree.openSync(path, options))), { a: 1 })
  })

  both('a watch names each key once, and gives up past 10,000 or at a prefix', async (t) => {
    const tree = scratchTree(t, options, { 'a/0': 0 })
    const watch = tree.watch('a/')
    for (const key of ['a/2', 'b', 'a/1', 'a/2']) tree.put(key, 1)
    t.deepEqual(await nextOf(watch), ['a/1', 'a/2'])
    const waiting = nextOf(watch)
    tree.deletePrefix('b')
    await new Promise(setImmediate)
    tree.transaction((own) => [own.delete('a/0'), own.put('a/3', 1)])
    t.deepEqual(await waiting, ['a/0', 'a/3'])
    for (const [count, length] of [
      [10_000, 10_000],
      [10_001, undefined],
    ]) {
      for (let index = 0; index < count; index++) tree.put(`a/${index}`, 1)
      t.is((await nextOf(watch))?.length, length)
    }
    for (const write of [() => tree.renamePrefix('a', 'c'), () => tree.put(Buffer.from([97, 47, 255]), 1)]) {
      write()
      t.is(await nextOf(watch), undefined)
    }
  })

  both('a waiting watch ends at return(), an abort and the close', async (t) => {
    const [tree, controller] = [scratchTree(t, options), new AbortController()]
    const [left, aborted, closed] = [
      tree.watch(''),
      tree.watch('', { signal: controller.signal }),
      tree.watch(''),
    ]
    const steps = Promise.allSettled([left.next(), aborted.next(), closed.next()])
    await new Promise(setImmediate)
    await left.return()
    controller.abort('reason')
    await tree.close()
    const [first, second, third] = await steps
    t.deepEqual([first.value.done, second.reason, third.reason.code], [true, 'reason', 'ERR_CLOSED'])
    t.throws(() => tree.watch(''), { code: 'ERR_CLOSED' })
  })

  both("Level's writes within a transaction are refused too, and so is a generator", async (t) => {
    const tree = scratchTree(t, options, { a: 1 })
    const level = scratchLevel(t, options, undefined, tree.path)
    await level.open()
    const [writes, value] = tree.transaction(() => [[level.put('a', 2), level.clear()], level.getSync('a')])
    t.deepEqual(
      [(await Promise.allSettled(writes)).map(({ status }) => status), value],
      [['rejected', 'rejected'], 1],
    )
    t.throws(
      () =>
        tree.transaction(function* () {
          yield
        }),
      { code: 'ERR_INVALID_ARG_VALUE' },
    )
  })

  both("a read-only opener's watch follows the writer", async (t) => {
    const tree = scratchTree(t, options)
    const reader = closing(t, PathTree.openSync(tree.path, { ...options, readOnly: true }))
    const step = nextOf(reader.watch('a'))
    tree.put('a', 1)
    t.deepEqual([await step, reader.get('a')], [['a'], 1])
  })
}
