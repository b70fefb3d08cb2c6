// One tree that several processes write.

import assert from 'node:assert/strict'
import fs from 'node:fs'
import { join } from 'node:path'

import test from 'ava'
import { PathTree } from 'bytekeel'

import { failureOf, hearParent, KIB, linger, MIB, seeded, sleep, tellParent } from '../support/common.mjs'
import { inProcess, namespaceTest, withPrivateMounts } from '../support/processes.mjs'
import { bytekeel } from '../support/programs.mjs'
import { closing, scratchFixture, scratchFolder, scratchLevel, scratchTree } from '../support/scratch.mjs'

const SHARED = { shared: true, valueEncoding: 'json' }

function bytesIn(folder) {
  const sizeOf = (name) => 512 * (fs.statSync(join(folder, name), { throwIfNoEntry: false })?.blocks ?? 0)
  return fs.readdirSync(folder, { recursive: true }).reduce((sum, name) => sum + sizeOf(name), 0)
}

test.serial(
  'processes create one tree together, and their history is that of one after another',
  async (t) => {
    const path = join(scratchFolder(t), 'tree')
    // Each transaction takes the next number, and tells what it has read and written.
    const work = async (folder, asked, seed) => {
      tellParent('ready')
      await hearParent()
      const [tree, below, history] = [
        await PathTree.open(folder, { ...asked, busyTimeoutMs: 60_000 }),
        seeded(seed),
        [],
      ]
      for (let round = 0; round < 300; round++) {
        const [read, written, value] = [
          `k/${below(20)}`,
          `k/${below(20)}`,
          below(4) > 0 ? `${seed}.${round}` : undefined,
        ]
        const step = tree.transaction((own) => {
          const number = own.get('next') ?? 0
          const seen = [own.get(read)?.trim(), [...own.keys({ prefix: 'k/' })].length]
          own.put('next', number + 1)
          if (value === undefined) own.delete(written)
          else own.put(written, value.padEnd(below(20) === 0 ? 40 * KIB : 0))
          return { number, read, seen, written, value }
        })
        assert(tree.get('next') > step.number)
        if (history.push(step) % 100 === seed) await tree.checkpoint()
      }
      await tree.close()
      return history
    }
    const workers = Array.from({ length: 12 }, (_, seed) => inProcess(t, work, [path, SHARED, seed + 1]))
    await Promise.all(workers.map((worker) => worker.hear()))
    for (const worker of workers) worker.tell('go')
    const history = (await Promise.all(workers.map((worker) => worker.result()))).flat()
    const map = new Map()
    for (const [index, step] of history.toSorted((left, right) => left.number - right.number).entries()) {
      assert.deepEqual([step.number, step.seen], [index, [map.get(step.read), map.size]])
      if (step.value === undefined) map.delete(step.written)
      else map.set(step.written, step.value)
    }
    t.is(closing(t, PathTree.openSync(path)).size, map.size + 1)
  },
)

test('a process that does not say shared is refused, either way round, and told of the option', async (t) => {
  const open = (path, options) => failureOf(() => PathTree.openSync(path, options)).message
  for (const shared of [true, false]) {
    const tree = scratchTree(t, { shared })
    t.regex(
      await inProcess(t, open, [tree.path, { shared: !shared }]).result(),
      /another process.*shared: true/,
    )
    t.throws(() => PathTree.openSync(tree.path, { shared: !shared }), { code: 'ERR_INVALID_ARG_VALUE' })
  }
})

test("another process's write wakes a watch, and shows in every kind of read, Level's too", async (t) => {
  const tree = scratchTree(t, SHARED)
  const [level, watch] = [scratchLevel(t, SHARED, undefined, tree.path), tree.watch('a/')]
  const write = async (path, asked) => {
    const own = PathTree.openSync(path, asked)
    for (;;) tellParent(own.put(`a/${await hearParent()}`, 1))
  }
  const writer = inProcess(t, write, [tree.path, SHARED])
  const reads = [
    () => tree.size,
    () => tree.count('a/'),
    () => tree.list('a/').length,
    () => tree.snapshot().size,
    async () => (await level.keys().all()).length,
    async () => (await tree.getMany([...'012345'].map((key) => `a/${key}`))).filter(Boolean).length,
  ]
  for (const [index, read] of reads.entries()) {
    const step = watch.next()
    writer.tell(index)
    await writer.hear()
    t.deepEqual([await read(), (await step).value.keys], [index + 1, [`a/${index}`]])
  }
})

test.serial(
  'one that is stopped in a transaction costs ERR_TIMEOUT to writes alone, and nothing once dead',
  async (t) => {
    const options = { ...SHARED, busyTimeoutMs: 200 }
    const tree = scratchTree(t, options, { a: 1 })
    const level = scratchLevel(t, options, undefined, tree.path)
    const hang = (path, asked) =>
      PathTree.openSync(path, asked).transaction((own) => {
        own.put('a', 2)
        tellParent('inside')
        process.kill(process.pid, 'SIGSTOP')
      })
    const holder = inProcess(t, hang, [tree.path, SHARED])
    await holder.hear()
    t.throws(() => tree.put('b', 1), { code: 'ERR_TIMEOUT' })
    let ticks = 0
    const timer = setInterval(() => ticks++, 1)
    await t.throwsAsync(level.put('b', 1))
    clearInterval(timer)
    await tree.checkpoint()
    const read = (path, asked) => PathTree.openSync(path, asked).get('a')
    t.deepEqual(
      [ticks > 5, tree.get('a'), await inProcess(t, read, [tree.path, SHARED]).result()],
      [true, 1, 1],
    )
    await holder.kill()
    tree.put('c', 3)
    t.deepEqual([...tree.keys()], ['a', 'c'])
  },
)

test.serial(
  'a stopped process pins no space, and reads on; compact, backup and verify work beside it',
  async (t) => {
    const tree = scratchTree(t, { shared: true }, { first: 'old' })
    const sleeper = async (path) => {
      const own = PathTree.openSync(path, { shared: true })
      await own.checkpoint()
      tellParent(`${own.get('first')}`)
      await hearParent()
      await sleep(100)
      own.put('k0', '')
      tellParent([`${own.get('first')}`, own.size, own.get('k7')[0]])
      await linger()
    }
    const stopped = inProcess(t, sleeper, [tree.path])
    t.is(await stopped.hear(), 'old')
    await stopped.stop()
    for (let round = 0; round < 30; round++)
      for (let key = 0; key < 200; key++)
        tree.put(`k${key}`, Buffer.alloc(key % 2 ? 80 * KIB : 20 * KIB, round))
    tree.put('first', 'new')
    await tree.compact()
    t.true(bytesIn(tree.path) < 40 * MIB)
    const copy = join(scratchFolder(t), 'copy')
    await tree.backup(copy)
    t.is(closing(t, PathTree.openSync(copy)).size, 201)
    t.regex((await bytekeel('verify', tree.path)).stdout, /is intact/)
    // Its looks in the background are then all due at once.
    await sleep(600)
    stopped.signal('SIGCONT')
    stopped.tell('read')
    t.deepEqual(await stopped.hear(), ['new', 201, 29])
  },
)

test("a process with no temporary folder applies another's large values, and saves them", async (t) => {
  const tree = scratchTree(t, { shared: true })
  const read = async (path) => {
    const own = PathTree.openSync(path, { shared: true })
    tellParent('open')
    await hearParent()
    const found = [...own.entries()].map(([, value]) => value[MIB - 1])
    await own.checkpoint()
    return found
  }
  const other = inProcess(t, read, [tree.path], { env: { TMPDIR: join(tree.path, 'missing') } })
  await other.hear()
  const numbers = Array.from({ length: 24 }, (_, index) => 10 + index)
  for (const number of numbers) tree.put(`${number}`, Buffer.alloc(MIB, number))
  other.tell('read')
  t.deepEqual([await other.result(), tree.get('33')[0]], [numbers, 33])
})

for (const version of [1, 2]) {
  test(`a tree of format version ${version} opens whole in several processes at once`, async (t) => {
    const path = scratchFixture(t, `tree-v${version}`)
    const read = (folder, options) => {
      const tree = PathTree.openSync(folder, { ...options, keyEncoding: 'buffer', busyTimeoutMs: 60_000 })
      return [...tree.entries()].map((entry) => Buffer.concat(entry).toString('base64'))
    }
    const before = await inProcess(t, read, [path, { readOnly: true }]).result()
    const found = await Promise.all(
      [1, 2, 3].map(() => inProcess(t, read, [path, { shared: true }]).result()),
    )
    t.deepEqual([before.length > 0, found], [true, [before, before, before]])
  })
}

namespaceTest('--mount')(
  'a full disk refuses the puts of a shared tree, until deletes have made room',
  async (t) => {
    const fill = async (path) => {
      const tree = PathTree.openSync(path, { shared: true })
      const fillWith = (size) => {
        let count = 0
        const { systemCode } = failureOf(() => {
          for (; ; count++) tree.put(`${size}/${count}`, Buffer.alloc(size))
        })
        return [systemCode, count * size > 4 * MIB && tree.deletePrefix('') === count]
      }
      const outcomes = [fillWith(1000)]
      await tree.compact()
      outcomes.push(fillWith(100 * KIB))
      await tree.compact()
      tree.put('again', '')
      return outcomes
    }
    const path = scratchFolder(t)
    const prefix = withPrivateMounts(`mount -t tmpfs -o size=48m tmpfs ${path}`)
    t.deepEqual(await inProcess(t, fill, [path], { prefix }).result(), [
      ['ENOSPC', true],
      ['ENOSPC', true],
    ])
  },
)
