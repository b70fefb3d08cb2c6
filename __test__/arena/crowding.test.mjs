// A full arena: pipelines go on, and every sender gets its turn.

import fs from 'node:fs'

import test from 'ava'
import { SharedArena } from 'bytekeel'

import { block, KIB, MIB, patterned, sleep, tellParent, until } from '../support/common.mjs'
import { inProcess, linuxTest, namespaceTest, testIf, withSharedMemory } from '../support/processes.mjs'
import { closing, scratchArena } from '../support/scratch.mjs'

const mountTest = namespaceTest('--mount')
const DOCKER_DEFAULT = { prefix: withSharedMemory('size=64m') }
const PATIENT = { timeoutMs: 30_000 }

function fill(channel, size) {
  let count = 0
  for (const message = Buffer.alloc(size); channel.trySend(message);) count++
  return count
}

for (const [size, count] of [
  [18 * KIB, 4000],
  [MIB, 150],
  [7 * MIB, 20],
]) {
  mountTest(`a pipeline of ${size / KIB} KiB messages flows though its source fills 64 MB`, async (t) => {
    const run = async (bytes, total) => {
      const arena = SharedArena.create('a')
      const [first, second, third] = ['first', 'second', 'third'].map((name) => arena.channel(name))
      const [job, patient] = [patterned(bytes), { timeoutMs: 30_000 }]
      let [sent, received] = [0, 0]
      while (first.trySend(job)) sent++
      assert(sent < total)
      const source = async () => {
        for (; sent < total; sent++) await first.send(job, patient)
        first.end()
      }
      const stage = (from, to) =>
        from.consume((message) => to.send(message, patient), { concurrency: 3 }).then(() => to.end())
      const sink = third.consume((message) => (received += message.equals(job)))
      await Promise.all([source(), stage(first, second), stage(second, third), sink])
      return received
    }
    t.is(await inProcess(t, run, [size, count], DOCKER_DEFAULT).result(), count)
  })
}

test('a pipeline with several processes in each stage flows through a full arena', async (t) => {
  const arena = scratchArena(t, { maxChunks: 32 })
  const [job, total] = [patterned(300 * KIB), 200]
  const stage = (name, from, to) => {
    const own = SharedArena.attach(name)
    return own.channel(from).consume((message) => own.channel(to).send(message, { timeoutMs: 30_000 }))
  }
  const runStage = async (from, to) => {
    await Promise.all([1, 2, 3].map(() => inProcess(t, stage, [arena.name, from, to]).result()))
    arena.channel(to).end()
  }
  const first = arena.channel('first')
  let [sent, received] = [fill(first, job.length), 0]
  const source = async () => {
    for (; sent < total; sent++) await first.send(job, PATIENT)
    first.end()
  }
  const sink = arena.channel('third').consume(() => received++)
  await Promise.all([source(), runStage('first', 'second'), runStage('second', 'third'), sink])
  t.is(received, total)
})

test('two channels whose handlers feed each other go on while a large message waits', async (t) => {
  const arena = scratchArena(t, { maxChunks: 8 })
  const [ping, pong] = ['ping', 'pong'].map((name) => arena.channel(name))
  const [large, probe] = [1, 2].map(() => closing(t, SharedArena.attach(arena.name)).channel('ping'))
  await ping.send(Buffer.alloc(250 * KIB))
  const gate = new AbortController()
  // The first job ends only once its small message has come round to its own channel.
  let cameRound
  const round = new Promise((resolve) => (cameRound = resolve))
  const start = async (job) => {
    if (job.length !== 250 * KIB) return
    await until(() => gate.signal.aborted)
    await pong.send('small', PATIENT)
    await round
  }
  const reply = (job) => probe.send(job, PATIENT).then(cameRound)
  const consuming = Promise.all([ping.consume(start), pong.consume(reply)])
  const sending = large.send(Buffer.alloc(400 * KIB), PATIENT)
  gate.abort()
  await t.notThrowsAsync(sending)
  for (const channel of [ping, pong]) channel.end()
  await consuming
})

test('a channel under its budget admits a message beside a backlog, up to half as much again as the limit', (t) => {
  const arena = scratchArena(t, { maxChunks: 8 })
  const [jobs, message] = [arena.channel('jobs'), Buffer.alloc(60 * KIB)]
  const idle = Array.from({ length: 6 }, (_, index) => arena.channel(`${index}`))
  t.is(fill(jobs, message.length), 8)
  t.deepEqual(
    idle.map((channel) => fill(channel, message.length)),
    [1, 1, 1, 1, 0, 0],
  )
  for (const channel of idle.slice(0, 4)) arena.acknowledge(channel.tryReceive())
  t.false(jobs.trySend(message), 'the drained chunks of the headroom are not for a backlog')
  t.throws(() => arena.append(message), { code: 'ERR_OUT_OF_MEMORY' })
  t.true(idle[5].trySend(message))
})

test('a large message gets its turn among the small ones of another process', async (t) => {
  const arena = scratchArena(t, { maxChunks: 32 })
  const channel = arena.channel('c')
  const flood = async (name) => {
    const own = SharedArena.attach(name).channel('c')
    for (const small = Buffer.alloc(30_000); ;) own.trySend(small)
  }
  inProcess(t, flood, [arena.name])
  await until(() => channel.length >= 64)
  const sizes = []
  const consuming = channel.consume((message) => sleep(2, sizes.push(message.length)))
  await channel.send(Buffer.alloc(1.5 * MIB), PATIENT)
  await until(() => sizes.includes(1.5 * MIB) && sizes.at(-1) === 30_000)
  arena.removeChannel('c')
  await t.notThrowsAsync(consuming)
})

test('the room that is freed is kept for a large message, until its sender gives up', async (t) => {
  const arena = scratchArena(t, { maxChunks: 8 })
  const [channel, other] = [arena, closing(t, SharedArena.attach(arena.name))].map((one) => one.channel('c'))
  const small = Buffer.alloc(30 * KIB)
  fill(other, small.length)
  const controller = new AbortController()
  const large = channel.send(Buffer.alloc(400 * KIB), { signal: controller.signal })
  const messages = channel.messages()
  for (let count = 0; count < 4; count++) await messages.next()
  t.false(other.trySend(small))
  controller.abort()
  await t.throwsAsync(large, { any: true })
  t.true(other.trySend(small))
})

test('messages of any size fill most of the limit', (t) => {
  for (const size of [5, 9, 13, 17, 22, 27, 33, 70].map((count) => count * KIB)) {
    const arena = scratchArena(t, { chunkSize: MIB, maxChunks: 4 })
    const share = (fill(arena.channel('c'), size) * size) / (4 * MIB)
    t.true(share > 0.85, `${share} with ${size} bytes`)
  }
})

const roomyTest = testIf(
  process.platform === 'linux' && fs.statfsSync('/dev/shm').bavail * 4096 > 1024 * MIB,
  'needs 1 GiB of shared memory',
)

roomyTest('a message arrives though its copy outlasts the TTL while another process sweeps', async (t) => {
  const arena = scratchArena(t, { ttlMs: 1, maxChunks: 4096 })
  const channel = arena.channel('c')
  const sweep = (name) => {
    const own = SharedArena.attach(name)
    for (tellParent('sweeping'); ; block(0.2)) own.cleanup()
  }
  const send = (name) =>
    SharedArena.attach(name)
      .channel('c')
      .trySend(Buffer.alloc(200 * MIB))
  const arrival = channel.messages({ signal: AbortSignal.timeout(30_000) }).next()
  await Promise.all([1, 2].map(() => inProcess(t, sweep, [arena.name]).hear()))
  inProcess(t, send, [arena.name])
  t.true((await arrival).value.equals(Buffer.alloc(200 * MIB)))
  t.true(arena.stats().chunksAllocated < 6, `${arena.stats().chunksAllocated} tries`)
})

linuxTest('a worker whose handler blocks lets go of chunks that others have freed', async (t) => {
  const arena = scratchArena(t, { decayMs: 0 })
  const work = (name) => {
    const handle = (job) => job.length === 0 && (tellParent(process.pid), block(120_000))
    return SharedArena.attach(name).channel('c').consume(handle)
  }
  await arena.channel('c').sendMany([patterned(MIB), patterned(MIB), ''])
  const pid = await inProcess(t, work, [arena.name]).hear()
  t.true(arena.cleanup() + arena.stats().chunksFreed >= 2)
  await until(() => !/_data_\d+ \(deleted\)/.test(fs.readFileSync(`/proc/${pid}/maps`, 'utf8')))
})

mountTest('a wait that times out says where shared memory itself is full', async (t) => {
  const send = async () => {
    const channel = SharedArena.create('a').channel('c')
    failureOf(() => fs.writeFileSync('/dev/shm/other', Buffer.alloc(64 * MIB)))
    return channel.send('job', { timeoutMs: 20 }).catch((error) => error.message)
  }
  t.regex(await inProcess(t, send, [], DOCKER_DEFAULT).result(), /Shared memory itself is full/)
})
