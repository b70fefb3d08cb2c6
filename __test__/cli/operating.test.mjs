// `rm`, the `cache` and `channel` commands, and what `inspect` and `doctor` tell an operator.

import test from 'ava'
import { SharedArena, SharedCache } from 'bytekeel'

import { closedAfter, ourClasses } from '../support/bullmq.mjs'
import { KIB, linger, MIB, tellParent } from '../support/common.mjs'
import { inProcess, namespaceTest, withSharedMemory } from '../support/processes.mjs'
import { bytekeel, COMMAND, reported } from '../support/programs.mjs'
import { scratchArena, scratchCache, scratchFolder, scratchName } from '../support/scratch.mjs'

const failureOf = async (...words) => JSON.parse((await bytekeel('--json', ...words)).stderr).error.code

test('rm removes a persistent arena and cache, but neither while one is in use', async (t) => {
  const name = scratchName(t)
  SharedArena.create(name, { persist: true }).close()
  const cache = SharedCache.open(name, { persist: true, maxBytes: MIB })
  t.is(await failureOf('rm', name), 'ERR_LOCKED')
  cache.close()
  t.deepEqual(await reported('rm', name), [0, { removed: ['arena', 'cache'], name }])
  t.is(await failureOf('rm', name), 'ERR_NOT_FOUND')
})

test('the cache commands list, print and delete, and create no cache', async (t) => {
  const [cache, absent] = [scratchCache(t), scratchName(t)]
  cache.setMany([
    ['a/1', 'one'],
    ['b/2', Buffer.of(255)],
  ])
  t.is((await bytekeel('cache', 'keys', cache.name, 'a/')).stdout, 'a/1\n')
  cache.set(Buffer.of(99, 255), '')
  t.deepEqual(await reported('cache', 'keys', cache.name, 'c'), [0, { keyBase64: 'Y/8=' }])
  t.is((await bytekeel('cache', 'get', cache.name, 'a/1')).stdout, 'one')
  t.deepEqual(await reported('cache', 'get', cache.name, 'b/2'), [0, { key: 'b/2', valueBase64: '/w==' }])
  t.deepEqual([(await bytekeel('cache', 'del', cache.name, 'a/1')).status, cache.has('a/1')], [0, false])
  for (const name of [cache.name, absent]) t.is(await failureOf('cache', 'get', name, 'a/1'), 'ERR_NOT_FOUND')
  t.false(SharedCache.remove(absent))
})

test('inspect names the holder of a message; peek leaves the others, and purge drops them', async (t) => {
  const arena = scratchArena(t)
  const channel = arena.channel('c')
  const hold = (name) =>
    SharedArena.attach(name)
      .channel('c')
      .consume(() => (tellParent('held'), linger()))
  const holder = inProcess(t, hold, [arena.name])
  await Promise.all([channel.sendMany(['held', 'first', 'second']), holder.hear()])
  const asked = t.throwsAsync(channel.request('third'), { code: 'ERR_HANDLE_EXPIRED' })
  t.regex(
    (await bytekeel('inspect', arena.name)).stdout,
    new RegExp(`^c +${holder.pid} +\\d+\\.\\d s +1 +4 B$`, 'm'),
  )
  t.is((await bytekeel('channel', 'peek', arena.name, 'c', 2)).stdout, 'first\nsecond\n')
  t.deepEqual(await reported('channel', 'purge', arena.name, 'c'), [0, { dropped: 3 }])
  await asked
  t.like(channel.stats(), { queued: 0, inFlight: 1 })
  await holder.kill()
  t.is((await bytekeel('channel', 'peek', arena.name, 'c')).stdout, 'held\n')
  t.deepEqual(
    [await failureOf('channel', 'purge', arena.name, 'd'), arena.channels()],
    ['ERR_NOT_FOUND', ['c']],
  )
  t.is((await reported('channel', 'purge', arena.name, 'c'))[1].dropped, 1)
})

test('the commands work on an abandoned arena and cache, and leave both for the next start', async (t) => {
  const name = scratchName(t)
  const die = async (it) => {
    await SharedArena.create(it, { chunkSize: 64 * KIB })
      .channel('c')
      .send('left')
    SharedCache.open(it, { maxBytes: MIB }).set('key', 'kept')
    process.kill(process.pid, 'SIGKILL')
  }
  await inProcess(t, die, [name]).ended
  for (let round = 0; round < 2; round++) {
    t.is((await bytekeel('channel', 'peek', name, 'c')).stdout, 'left\n')
    t.is((await bytekeel('cache', 'get', name, 'key')).stdout, 'kept')
  }
  t.deepEqual((await reported('rm', name))[1].removed, ['arena', 'cache'])
})

test('purge drops no message that is sent after it has begun, though a receiver takes older ones', async (t) => {
  const arena = scratchArena(t)
  const [channel, count] = [arena.channel('c', { capacity: 2 ** 18 }), 200_000]
  await channel.sendMany(Array(count).fill('old'))
  const purged = reported('channel', 'purge', arena.name, 'c')
  await new Promise(setImmediate)
  while (channel.length === count);
  for (let taken = 0; taken < 100; taken++) channel.tryReceive()
  await channel.sendMany(Array(100).fill('new'))
  t.deepEqual([(await purged)[0], channel.length], [0, 100])
})

test("inspect counts a BullMQ folder's jobs", async (t) => {
  const path = scratchFolder(t)
  const queue = closedAfter(t, new (await ourClasses()).Queue('a/b', { connection: { path, sync: true } }))
  await queue.addBulk([{}, {}, { delay: 1e9 }].map((opts) => ({ name: 'job', opts })))
  t.like((await reported('inspect', path))[1].queues, [
    { queue: 'bull:a/b', waiting: 2, delayed: 1, failed: 0, paused: false },
  ])
  t.regex((await bytekeel('inspect', path)).stdout, /^bull:a\/b +2 +0 +1 /m)
})

namespaceTest('--mount')(
  'doctor warns once the arenas and caches together may outgrow /dev/shm',
  async (t) => {
    const examine = async (command, folder) => {
      const { execFileSync } = await import('node:child_process')
      const status = () =>
        JSON.parse(execFileSync(process.execPath, [command, '--json', 'doctor', folder])).findings.find(
          ({ check }) => check === 'memory limits',
        ).status
      const arena = SharedArena.create('a')
      const [alone, cache] = [status(), SharedCache.open('c', { maxBytes: 24 * MIB })]
      return [alone, status(), arena.name, cache.name]
    }
    const child = inProcess(t, examine, [COMMAND, scratchFolder(t)], { prefix: withSharedMemory('size=64m') })
    t.deepEqual(await child.result(), ['ok', 'warning', 'a', 'c'])
  },
)
