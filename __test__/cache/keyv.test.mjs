// The store for Keyv, under Keyv 5, Keyv 6 and cache-manager.

import fs from 'node:fs'
import { join } from 'node:path'

import test from 'ava'
import { KeyvBytekeel } from 'bytekeel/keyv'
import { createCache } from 'cache-manager'
import Keyv5 from 'keyv'

import { MIB } from '../support/common.mjs'
import { ROOT, testIf } from '../support/processes.mjs'
import { node } from '../support/programs.mjs'
import { closing, scratchFolder, scratchName } from '../support/scratch.mjs'

const HAS_KEYV_6 = parseInt(process.versions.node) >= 22
const keyv6Test = testIf(HAS_KEYV_6, 'Keyv 6 needs Node 22')
const Keyv6 = HAS_KEYV_6 && (await import('keyv6')).Keyv

function storeOn(t, name, options) {
  const store = new KeyvBytekeel(name, { maxBytes: MIB, ...options })
  closing(t, store.cache)
  return store
}

async function keysOf(keyv) {
  const keys = []
  for await (const [key] of keyv.iterator()) keys.push(key)
  return keys
}

/** The titles of the suite's tests that fail, on our store and on Keyv's own. */
async function failuresInSuite(t, KEYV_PACKAGE) {
  const config = join(scratchFolder(t), 'vitest.config.mjs')
  fs.writeFileSync(config, "export default { test: { include: ['__test__/cache/keyv.suite.mjs'] } }")
  const { stdout, stderr } = await node(
    ['node_modules/vitest/vitest.mjs', 'run', '--reporter=json', `--config=${config}`, `--root=${ROOT}`],
    { cwd: ROOT, env: { CACHE_NAME: scratchName(t), KEYV_PACKAGE } },
  )
  const results = JSON.parse(stdout).testResults[0].assertionResults
  const [ours, map] = ['ours', 'map'].map((store) => results.filter((it) => it.ancestorTitles[0] === store))
  t.true(ours.filter(({ status }) => status === 'passed').length > 40, stdout + stderr)
  return [ours, map].map((all) => all.filter(({ status }) => status !== 'passed').map(({ title }) => title))
}

test("it passes Keyv's suite on Keyv 5", async (t) => {
  t.deepEqual((await failuresInSuite(t, 'keyv'))[0], [])
})

// The published suite was written for Keyv 5. A few of its tests ask for what Keyv 6 itself no longer does.
keyv6Test("on Keyv 6, it passes all of that suite that Keyv's own store passes", async (t) => {
  const [ours, map] = await failuresInSuite(t, 'keyv6')
  t.log(ours)
  t.deepEqual(
    ours.filter((title) => !map.includes(title)),
    [],
  )
})

for (const [version, Keyv, versionTest, mixedDeletion] of [
  [5, Keyv5, test, false],
  [6, Keyv6, keyv6Test, [true, false]],
]) {
  versionTest(`on Keyv ${version}, each namespace sees and clears only its own keys`, async (t) => {
    const name = scratchName(t)
    const all = [{}, { namespace: 'a' }, { namespace: 'ab' }].map(
      (options) => new Keyv({ store: storeOn(t, name), ...options }),
    )
    const fill = () => Promise.all(all.map((keyv, index) => keyv.set(`key ${index}`, index)))
    for (const cleared of all) {
      await fill()
      await cleared.clear()
      t.deepEqual(
        await Promise.all(all.map(keysOf)),
        all.map((keyv, index) => (keyv === cleared ? [] : [`key ${index}`])),
      )
    }
  })

  versionTest(
    `on Keyv ${version}, a value that cannot be stored is an error, and the old one is gone`,
    async (t) => {
      const [keyv, codes, large] = [new Keyv({ store: storeOn(t, scratchName(t)) }), [], 'x'.repeat(MIB)]
      keyv.on('error', ({ code }) => codes.push(code))
      await keyv.setMany(['a', 'b', 'c'].map((key) => ({ key, value: 'old' })))
      const entries = Object.entries({ b: large, c: 'new', ['/'.repeat(5000)]: '' }).map(([key, value]) => ({
        key,
        value,
      }))
      t.deepEqual([await keyv.set('a', large), await keyv.setMany(entries)], [false, [false, true, false]])
      t.deepEqual(await keyv.getMany(['a', 'b', 'c', entries[2].key]), [
        undefined,
        undefined,
        'new',
        undefined,
      ])
      t.deepEqual(codes, Array(3).fill('ERR_DATA_TOO_LARGE'))
    },
  )

  versionTest(`on Keyv ${version}, setMany and deleteMany answer in that version's way`, async (t) => {
    const store = storeOn(t, scratchName(t))
    const keyv = new Keyv({ store })
    const entries = [
      { key: 'brief', value: 1, ttl: 60_000 },
      { key: 'endless', value: 2 },
    ]
    t.deepEqual(await keyv.setMany(entries), [true, true])
    const lifetimes = [...store.cache.keys()].toSorted().map((key) => store.cache.ttl(key))
    t.true(lifetimes[0] <= 60_000 && lifetimes[1] === Infinity)
    t.deepEqual(await keyv.deleteMany(['brief', 'absent']), mixedDeletion)
    t.deepEqual(await keyv.getMany(['brief', 'endless']), [undefined, 2])
  })
}

test('cache-manager takes it', async (t) => {
  const store = storeOn(t, scratchName(t))
  const cache = createCache({ stores: [new Keyv5({ store })] })
  t.deepEqual(await cache.wrap('key', () => ({ answer: 42 }), 60_000), { answer: 42 })
  t.deepEqual(await cache.wrap('key', t.fail), { answer: 42 })
  t.true(store.cache.ttl([...store.cache.keys()][0]) <= 60_000)
})

test('clearing many keys lets the event loop turn', async (t) => {
  const store = storeOn(t, scratchName(t), { maxBytes: 64 * MIB })
  await store.setMany(Array.from({ length: 300_000 }, (_, index) => ({ key: `${index}`, value: '' })))
  const sizeMeanwhile = new Promise(setImmediate).then(() => store.cache.size)
  await store.clear()
  t.deepEqual([(await sizeMeanwhile) > 0, store.cache.size], [true, 0])
})
