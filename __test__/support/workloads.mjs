// For each store, a writer that notes what is confirmed, and a check of what a kill of it has left. Writers are
// bounded, since one runs on for as long as its parent is busy.

import assert from 'node:assert/strict'

import { AppendLog, BlobStore, BStack, PathTree } from 'bytekeel'

import { confirm, idOf, KIB, linger, MIB, nthRecord, patterned, tellParent } from './common.mjs'

/** `known` is what the last check found. Each `check` returns how far the store has got. */
export const WORKLOADS = {
  log: {
    write: async (folder, options, { count = 0, next = 0 }) => {
      tellParent('opening')
      const log = AppendLog.openSync(folder, { segmentSize: 2 * MIB, ...options })
      for (let index = count; index < count + 2000; index++) {
        if (index % 5) {
          // Nothing has flushed this record, and yet no kill may take it.
          log.put(nthRecord(index))
          confirm(folder, index + 1)
        } else log.append(nthRecord(index))
        if (index === count + 5) await log.flush().then(() => tellParent('writing'))
        if (index === count + 10) log.trim(next)
        if (index % 10 === 0) await new Promise(setImmediate)
      }
      await linger()
    },
    open: (folder, options) => AppendLog.openSync(folder, options),
    check(log, known) {
      known.count ??= 0
      for (const { data, next } of log.records({ from: known.next ?? 0 })) {
        assert(data.equals(nthRecord(known.count++)))
        known.next = next
      }
      assert(log.stats().durableAddress >= (known.next ?? 0))
      return known.count
    },
  },

  stack: {
    write: async (folder, options) => {
      tellParent('opening')
      const stack = BStack.openSync(`${folder}/stack`, options)
      for (let round = 0; round < 1000; round++) {
        const count = stack.length / 5000
        await Promise.all([
          ...[0, 1, 2].map((more) => stack.push(patterned(5000, count + more))),
          stack.pop(5000),
        ])
        confirm(folder, count + 2)
        if (round === 0) tellParent('writing')
      }
      await linger()
    },
    open: (folder, options) => BStack.openSync(`${folder}/stack`, options),
    check(stack) {
      for (let start = 0; start < stack.length; start += 5000)
        assert(stack.get(start, start + 5000).equals(patterned(5000, start / 5000)))
      return stack.length / 5000
    },
  },

  /** Round N leaves exactly the blobs N to N + 5, all of them rewritten. */
  'blob store': {
    write: async (folder, options) => {
      tellParent('opening')
      const store = BlobStore.openSync(folder, options)
      const first = parseInt(store.ids()[0] ?? '0', 16) + 1
      for (let round = first; round < first + 1000; round++) {
        store.delete(idOf(round - 1))
        const writes = [0, 1, 2, 3, 4, 5].map((index) =>
          store.write(idOf(round + index), patterned(index * 100 * KIB, round)),
        )
        await Promise.all([store.flush(), ...writes])
        confirm(folder, round)
        if (round === first) tellParent('writing')
      }
      await linger()
    },
    open: (folder, options) => BlobStore.openSync(folder, options),
    check(store) {
      const round = parseInt(store.ids()[0] ?? '0', 16)
      assert.equal(store.size, round && 6)
      assert(store.ids().every((id, index) => store.readSync(id).equals(patterned(index * 100 * KIB, round))))
      return round
    },
  },

  /** Each round rewrites 100 keys and moves their folder, with a checkpoint now and then. */
  tree: {
    write: async (folder, options) => {
      tellParent('opening')
      const tree = PathTree.openSync(folder, { cacheBytes: 2 * MIB, ...options })
      const first = Number(tree.get('round') ?? 0) + 1
      for (let round = first; round < first + 400; round++) {
        const prefix = tree.has('b/0') ? 'b/' : 'a/'
        const puts = Array.from({ length: 100 }, (_, index) => ({
          type: 'put',
          key: prefix + index,
          value: Buffer.alloc(index * 400, `${round} `),
        }))
        tree.batch([...puts, { type: 'put', key: 'round', value: `${round}` }])
        tree.renamePrefix(prefix, prefix === 'a/' ? 'b/' : 'a/')
        confirm(folder, round)
        if (round % 3 === 0) tree.checkpoint()
        await (round % 2 ? tree.flush() : new Promise(setImmediate))
        if (round === first) tellParent('writing')
      }
      await linger()
    },
    open: (folder, options) => PathTree.openSync(folder, options),
    check(tree) {
      const [round, prefix] = [Number(tree.get('round') ?? 0), tree.has('a/0') ? 'a/' : 'b/']
      assert.equal(tree.size, round && 101)
      for (let index = 0; index < tree.size - 1; index++)
        assert(tree.get(prefix + index).equals(Buffer.alloc(index * 400, `${round} `)))
      return round
    },
  },
}
