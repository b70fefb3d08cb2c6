// A cache's life, its object, its container, and the command line.

import fs from 'node:fs'
import { join } from 'node:path'
import { gunzipSync } from 'node:zlib'

import test from 'ava'
import { SharedArena, SharedCache } from 'bytekeel'

import {
  failureOf,
  filesOf,
  KIB,
  linger,
  MIB,
  patterned,
  resourcesInUse,
  tellParent,
  until,
} from '../support/common.mjs'
import {
  inProcess,
  linuxTest,
  namespaceTest,
  withPrivateMounts,
  withSharedMemory,
} from '../support/processes.mjs'
import { bytekeel, reported } from '../support/programs.mjs'
import { closing, scratchCache, scratchName } from '../support/scratch.mjs'

const mountTest = namespaceTest('--mount')
const fileOf = (name) => `/dev/shm/${name}_cache`

linuxTest(
  'racers get one cache, which goes with the last of them, and an open one holds no process',
  async (t) => {
    const name = scratchName(t)
    const race = async (own) => {
      const cache = SharedCache.open(own)
      const hasWon = cache.add('winner', '')
      cache.increment('racers')
      await until(() => `${cache.get('racers')}` === '4')
      return hasWon
    }
    const racers = [0, 1, 2, 3].map(() => inProcess(t, race, [name]))
    t.is((await Promise.all(racers.map((racer) => racer.result()))).filter(Boolean).length, 1)
    await Promise.all(racers.map((racer) => racer.ended))
    t.false(fs.existsSync(fileOf(name)))
  },
)

test('a cache persists until it is removed, if any of its openers has asked for that', async (t) => {
  const persist = (name) => SharedCache.open(name, { persist: true }).close()
  for (const ask of [persist, (name) => inProcess(t, persist, [name]).result()]) {
    const cache = scratchCache(t, { mode: 0o640 })
    cache.set('key', 'kept')
    await ask(cache.name)
    t.throws(() => SharedCache.remove(cache.name), { code: 'ERR_LOCKED' })
    cache.close()
    t.deepEqual(await reported('gc', cache.name), [0, { removed: [], failed: [] }])
    const again = SharedCache.open(cache.name, { valueEncoding: 'utf8' })
    t.deepEqual(again.options, {
      maxBytes: 4 * MIB,
      ttlMs: Infinity,
      evict: true,
      persist: true,
      mode: 0o640,
      valueEncoding: 'utf8',
    })
    t.is(again.get('key'), 'kept')
    again.close()
    t.deepEqual([SharedCache.remove(cache.name), SharedCache.remove(cache.name)], [true, false])
  }
})

for (const [fixture, options] of [
  ['cache-v1', {}],
  ['cache-v1', { evict: false, maxBytes: 2 * MIB }],
  ['cache-v2', {}],
]) {
  linuxTest(`the fixture ${fixture} opens whole, with the options ${JSON.stringify(options)}`, (t) => {
    const name = scratchName(t)
    fs.writeFileSync(
      fileOf(name),
      gunzipSync(fs.readFileSync(join(import.meta.dirname, '../fixtures', fixture, 'cache.gz'))),
    )
    const cache = closing(t, SharedCache.open(name, { ...options, valueEncoding: 'utf8' }))
    const values = ['text', 'long', 'counter', 'deleted'].map((key) => cache.get(key))
    t.deepEqual(values, ['replaced', 'in fragments '.repeat(1000), '42', undefined])
    // Those of version 2 fill its index, so that many have overflowed.
    const others = Array.from({ length: fixture === 'cache-v2' ? 7200 : 0 }, (_, index) => `${index}`)
    t.deepEqual(cache.getMany(others), others)
    t.deepEqual(cache.options, { ...cache.options, ...options })
    t.deepEqual(
      [cache.size, cache.increment('counter'), Boolean(cache.tryLock('of a dead holder'))],
      [3 + others.length, 43, true],
    )
  })
}

linuxTest('a foreign, newer or damaged object is refused and left alone', (t) => {
  const sound = fs.readFileSync(fileOf(scratchCache(t).name))
  const edited = (offset) => Buffer.from(sound).fill(sound[offset] ^ 2, offset, offset + 1)
  for (const [bytes, code] of [
    [Buffer.from("somebody else's"), 'ERR_UNSUPPORTED_FORMAT'],
    [edited(8), 'ERR_UNSUPPORTED_FORMAT'],
    [edited(18), 'ERR_CORRUPT'],
    [edited(41), 'ERR_CORRUPT'],
    [sound.subarray(0, 8192), 'ERR_CORRUPT'],
  ]) {
    const name = scratchName(t)
    fs.writeFileSync(fileOf(name), bytes)
    t.throws(() => SharedCache.open(name), { code })
    t.true(fs.readFileSync(fileOf(name)).equals(bytes))
    fs.rmSync(fileOf(name))
  }
})

linuxTest('damage to the counts of an open cache crashes nothing', (t) => {
  const cache = scratchCache(t, { maxBytes: 4 * MIB })
  cache.set('before', 'kept')
  const file = fs.openSync(fileOf(cache.name), 'r+')
  t.teardown(() => fs.closeSync(file))
  const raise = (offset, by) => {
    const word = new BigUint64Array(1)
    fs.readSync(file, word, 0, 8, offset)
    fs.writeSync(file, new BigUint64Array([word[0] + by]), 0, 8, offset)
  }
  const [claimedAt, firstDescriptorAt] = [80, 256 + 128 * 128 + 1024]
  raise(claimedAt, 1000n)
  raise(firstDescriptorAt, 3n)
  for (let index = 0; index < 8000; index++) cache.set(`${index}`, Buffer.alloc(256, index))
  t.is(String(cache.get('before')), 'kept')
  t.deepEqual(cache.get('7999'), Buffer.alloc(256, 7999))
})

linuxTest(
  'when its file is deleted, work goes on, and a second cache of that name gets a warning',
  async (t) => {
    const outlive = async (name) => {
      const [cache, codes] = [SharedCache.open(name, { maxBytes: MIB }), []]
      process.removeAllListeners('warning').on('warning', ({ code }) => codes.push(code))
      fs.rmSync(`/dev/shm/${name}_cache`)
      for (let index = 0; index < 9000; index++) cache.set(`${index}`, Buffer.alloc(300))
      const second = SharedCache.open(name)
      await until(() => codes.length > 0)
      cache.close()
      return [codes, second.size, fs.existsSync(`/dev/shm/${name}_cache`)]
    }
    t.deepEqual(await inProcess(t, outlive, [scratchName(t)]).result(), [
      ['BYTEKEEL_CACHE_REPLACED'],
      0,
      true,
    ])
  },
)

linuxTest(
  'a thread’s further openers take no descriptor or mapping, and closed ones take no memory',
  async (t) => {
    const open = (names) => {
      const dataMiB = () => /VmData:\s*(\d+)/.exec(fs.readFileSync('/proc/self/status', 'utf8'))[1] / KIB
      const before = dataMiB()
      const first = names.map((name) => SharedCache.open(name, { maxBytes: 260 * MIB }))
      const resources = resourcesInUse()
      const further = Array.from({ length: 10_000 }, () => SharedCache.open(names[0]))
      further.forEach((cache, index) => assert.equal(cache.increment('visits'), index + 1))
      assert.deepEqual(resourcesInUse(), resources)
      for (const cache of [...first, ...further]) cache.close()
      return [dataMiB() - before < 200, names.flatMap(filesOf)]
    }
    t.deepEqual(await inProcess(t, open, [[0, 1, 2].map(() => scratchName(t))]).result(), [true, []])
  },
)

mountTest("another user's leftover is an error that names the owner and the remedy", async (t) => {
  const open = () => {
    SharedCache.open('left', { maxBytes: MIB, persist: true }).close()
    SharedCache.open('shared', { maxBytes: MIB, persist: true, mode: 0o666 }).close()
    SharedArena.create('left', { persist: true }).close()
    process.removeAllListeners('warning').setuid(65_534)
    assert.equal(SharedCache.open('shared', { maxBytes: 2 * MIB }).options.maxBytes, MIB)
    return [SharedCache.open, SharedCache.remove, SharedArena.open].map((call) =>
      failureOf(() => call('left')),
    )
  }
  for (const failure of await inProcess(t, open, [], { prefix: withSharedMemory('size=64m') }).result()) {
    t.like(failure, { code: 'ERR_IO', systemCode: 'EACCES' })
    t.regex(
      failure.message,
      /belongs to the user root \(uid 0\). Choose another name; or remove it as that user/,
    )
  }
})

mountTest(
  'the defaults fit 64 MB of shared memory beside a full arena, and stay within maxBytes',
  async (t) => {
    const fill = () => {
      const [cache, arena] = [SharedCache.open('cache'), SharedArena.create('arena')]
      assert.equal(
        failureOf(() => Array.from({ length: 64 }, () => arena.append(Buffer.alloc(MIB)))).code,
        'ERR_OUT_OF_MEMORY',
      )
      for (let index = 0; index < 2000; index++) cache.set(`${index}`, Buffer.alloc(20 * KIB))
      const sizes = [cache.options.maxBytes, fs.statSync('/dev/shm/cache_cache').blocks * 512]
      return [
        sizes.map((bytes) => Math.ceil(bytes / MIB)),
        failureOf(() => SharedCache.open('large', { maxBytes: 65 * MIB })),
      ]
    }
    const [sizes, failure] = await inProcess(t, fill, [], { prefix: withSharedMemory('size=64m') }).result()
    t.deepEqual([sizes, failure.code], [[16, 16], 'ERR_OUT_OF_MEMORY'])
    t.regex(failure.message, /--shm-size/)
  },
)

mountTest(
  'when shared memory fills up, a cache evicts or refuses, never with SIGBUS, and grows later',
  async (t) => {
    const crowd = () => {
      const caches = [true, false].map((evict) => SharedCache.open(`${evict}`, { maxBytes: 8 * MIB, evict }))
      const write = (cache, count) =>
        Array.from({ length: count }, (_, index) => cache.set(`${index}`, patterned(KIB)))
      caches.forEach((cache) => write(cache, 500))
      failureOf(() => fs.writeFileSync('/dev/shm/hog', Buffer.alloc(32 * MIB)))
      write(caches[0], 5000)
      const { message } = failureOf(() => write(caches[1], 5000))
      fs.rmSync('/dev/shm/hog')
      write(caches[1], 5000)
      return [caches[0].has('4999'), caches[0].size < 1000, message.includes('--shm-size'), caches[1].size]
    }
    t.deepEqual(await inProcess(t, crowd, [], { prefix: withSharedMemory('size=32m') }).result(), [
      true,
      true,
      true,
      5000,
    ])
  },
)

mountTest('a missing or read-only /dev/shm is an error that says so', async (t) => {
  const open = () => failureOf(() => SharedCache.open('cache'))
  for (const [prefix, systemCode] of [
    [withPrivateMounts('mount -t tmpfs tmpfs /dev'), 'ENOENT'],
    [withSharedMemory('ro'), 'EROFS'],
  ])
    t.like(await inProcess(t, open, [], { prefix }).result(), { code: 'ERR_IO', systemCode })
})

namespaceTest('--pid', '--fork')('entries and locks are shared across PID namespaces', async (t) => {
  const cache = scratchCache(t)
  cache.tryLock('ours')
  const visit = (name) => [SharedCache.open(name).increment('n'), SharedCache.open(name).tryLock('ours')]
  t.deepEqual(await inProcess(t, visit, [cache.name], { prefix: ['unshare', '--pid', '--fork'] }).result(), [
    1,
    undefined,
  ])
  t.is(cache.increment('n'), 2)
})

test('what a killed process has set is there for the next opener', async (t) => {
  const name = scratchName(t)
  const work = (cacheName) => {
    const cache = SharedCache.open(cacheName, { maxBytes: MIB })
    cache.set('key', 'value')
    cache.increment('count', 7)
    process.kill(process.pid, 'SIGKILL')
  }
  t.is(await inProcess(t, work, [name]).ended, 'SIGKILL')
  const cache = closing(t, SharedCache.open(name, { valueEncoding: 'utf8' }))
  t.deepEqual([cache.get('key'), cache.get('count')], ['value', '7'])
})

test('ls, inspect and gc know caches, and what a kill leaves', async (t) => {
  const work = (name) => {
    const cache = SharedCache.open(name, { maxBytes: MIB })
    for (let index = 0; index < 5000; index++) cache.set(`${index}`, Buffer.alloc(300))
    for (const key of ['4999', '4998', '4997', 'absent']) cache.get(key)
    tellParent(cache.stats())
    return linger()
  }
  const name = scratchName(t)
  const worker = inProcess(t, work, [name])
  const stats = await worker.hear()
  t.like(await reported('inspect', name), [0, { kind: 'cache', state: 'in use', stats }])
  t.regex(
    (await bytekeel('inspect', name)).stdout,
    /fill +\S+ +8\d%\nhit ratio +75\.0% of 4 reads\nevictions +\d{4}/,
  )
  t.deepEqual(await reported('gc', name), [0, { removed: [], failed: [] }])
  await worker.kill()
  t.regex((await bytekeel('ls')).stdout, new RegExp(`${name} +abandoned`))
  t.like(await reported('gc', name), [0, { removed: [{ kind: 'cache', name }] }])
  t.false(SharedCache.remove(name))
})
