// What a pool of workers costs in memory and wake-ups, and how it bears shortages.

import fs from 'node:fs'

import test from 'ava'
import { SharedArena } from 'bytekeel'

import { KIB, MIB, patterned, resourcesInUse, sleep, tellParent, until } from '../support/common.mjs'
import { inProcess, linuxTest, namespaceTest, withSharedMemory } from '../support/processes.mjs'
import { scratchArena, scratchName } from '../support/scratch.mjs'

const mountTest = namespaceTest('--mount')
const DOCKER_DEFAULT = { prefix: withSharedMemory('size=64m') }

for (const way of ['handles', 'consume']) {
  mountTest(`50 receivers killed while they hold 64 KiB by ${way} stall no send in 64 MB`, async (t) => {
    const lead = async (how) => {
      const { spawnSync } = await import('node:child_process')
      const arena = SharedArena.create('a')
      const [jobs, traffic, job] = [arena.channel('jobs'), arena.channel('traffic'), patterned(64 * KIB)]
      const take = how === 'handles' ? 'jobs.tryReceive() && die()' : 'jobs.consume(die, { maxAttempts: 99 })'
      const worker = `const jobs = require('bytekeel').SharedArena.attach('a').channel('jobs')
        const die = () => process.kill(process.pid, 'SIGKILL'); ${take}`
      const passing = traffic.messages()
      for (let kills = 0; kills < 50; kills++) {
        assert(jobs.trySend(job), `no room for job ${kills}`)
        assert.equal(spawnSync(process.execPath, ['-e', worker]).signal, 'SIGKILL')
        // More than one of the arena's large chunks passes between any two jobs.
        for (let count = 0; count < 150; count++) assert(traffic.trySend(job) && (await passing.next()))
      }
      const { capacityBytes } = arena.stats()
      const { queued } = jobs.stats()
      arena.removeChannel('jobs')
      return { capacityBytes, queued }
    }
    const { capacityBytes, queued } = await inProcess(t, lead, [way], DOCKER_DEFAULT).result()
    t.true(capacityBytes < 50 * 64 * KIB * 1.25, `${capacityBytes} bytes`)
    t.is(queued, way === 'consume' ? 50 : 0)
  })
}

mountTest('small jobs that take minutes cost about their size, while the others go on', async (t) => {
  const work = async () => {
    const arena = SharedArena.create('a')
    const [channel, slow] = [arena.channel('c'), 700]
    let release
    const released = new Promise((resolve) => (release = resolve))
    const consuming = channel.consume((job) => job[0] === 1 && released, { concurrency: slow + 1 })
    // Between two slow jobs, a whole small chunk of quick ones passes.
    const round = [Buffer.alloc(100, 1), ...Array(70).fill(Buffer.alloc(1000))]
    for (let count = 0; count < slow; count++) await channel.sendMany(round, { timeoutMs: 20_000 })
    await until(() => channel.length === 0 && arena.stats().capacityBytes < MIB)
    const { inFlight } = channel.stats()
    channel.end()
    release()
    await consuming
    return inFlight
  }
  t.is(await inProcess(t, work, [], DOCKER_DEFAULT).result(), 700)
})

linuxTest('a receive that lacks a descriptor or memory leaves its message in the queue', async (t) => {
  const arena = scratchArena(t)
  const receive = async (name) => {
    const own = SharedArena.attach(name, { cleanupIntervalMs: 0 })
    const channel = own.channel('c')
    const ways = {
      messages: async () => (await channel.messages().next()).value,
      batches: async () => (await channel.batches({ maxMessages: 1 }).next()).value[0],
      reused: async () => (await channel.batches({ maxMessages: 1, reuse: true }).next()).value[0],
      consume: () => {
        const controller = new AbortController()
        const consuming = channel.consume((message) => controller.abort(message), {
          signal: controller.signal,
        })
        return consuming.catch((reason) => (Buffer.isBuffer(reason) ? reason : Promise.reject(reason)))
      },
      handles: async () => own.resolve(await channel.receive()),
    }
    const lacks = {
      ERR_IO() {
        const hogged = []
        failureOf(() => {
          for (;;) hogged.push(fs.openSync('/dev/null'))
        })
        return () => hogged.forEach((descriptor) => fs.closeSync(descriptor))
      },
      ERR_OUT_OF_MEMORY() {
        const { allocUnsafeSlow } = Buffer
        Buffer.allocUnsafeSlow = () => assert.fail('no memory')
        return () => (Buffer.allocUnsafeSlow = allocUnsafeSlow)
      },
    }
    let seed = 0
    for (const [code, cause] of Object.entries(lacks)) {
      for (const [way, take] of Object.entries(ways)) {
        if (way === 'handles' && code !== 'ERR_IO') continue
        const mend = cause()
        await assert.rejects(take(), { code }, way)
        mend()
        assert((await take()).equals(patterned(100 * KIB, seed++)), way)
      }
    }
    return seed
  }
  // Each has a chunk of its own, which the receiver has yet to open.
  await arena.channel('c').sendMany(Array.from({ length: 9 }, (_, seed) => patterned(100 * KIB, seed)))
  t.is(await inProcess(t, receive, [arena.name], { prefix: ['prlimit', '--nofile=128'] }).result(), 9)
})

linuxTest('one message wakes one of many waiting workers', async (t) => {
  const [arena, workers, messages] = [scratchArena(t), 12, 120]
  const channel = arena.channel('c')
  const work = async (name) => {
    const { bells } = await import('../../dist/src/runtime/native.js')
    let rings = 0
    bells.on('ring', () => rings++)
    await SharedArena.attach(name)
      .channel('c')
      .consume(() => {})
    return rings
  }
  const children = Array.from({ length: workers }, () => inProcess(t, work, [arena.name]))
  await until(() => channel.stats().receivers === workers)
  for (let count = 0; count < messages; count++) {
    await channel.send('job')
    await until(() => channel.length === 0)
  }
  channel.end()
  const rings = (await Promise.all(children.map((child) => child.result()))).reduce((sum, one) => sum + one)
  // On a busy machine, the wake-up is often passed on once or twice.
  t.true(rings < (messages * workers) / 3, `${rings} wake-ups`)
})

for (const state of ['stopped', 'busy']) {
  test(`a waiting worker that is ${state} keeps no message from the others`, async (t) => {
    const arena = scratchArena(t)
    const [requests, replies] = [arena.channel('requests'), arena.channel('replies').messages()]
    const work = async (name, isBusy) => {
      const own = SharedArena.attach(name)
      const consuming = own.channel('requests').consume((request) => own.channel('replies').send(request))
      await new Promise(setImmediate)
      tellParent('waiting')
      if (isBusy) block(120_000)
      await consuming
    }
    const [stuck, free] = [state === 'busy', false].map((isBusy) => inProcess(t, work, [arena.name, isBusy]))
    await Promise.all([stuck.hear(), free.hear()])
    if (state === 'stopped') await stuck.stop()
    for (let index = 0; index < 50; index++, await sleep(3)) {
      await requests.send(`${index}`)
      t.is(`${(await replies.next()).value}`, `${index}`)
    }
  })
}

linuxTest('a thousand channels are waited on by one thread', async (t) => {
  const wait = async (name) => {
    const arena = SharedArena.create(name)
    const { threads } = resourcesInUse()
    const channels = Array.from({ length: 1000 }, (_, index) => arena.channel(`${index}`, { capacity: 1 }))
    const waiting = channels.map((channel) => channel.messages().next())
    const added = resourcesInUse().threads - threads
    const other = SharedArena.attach(name)
    for (const index of channels.keys()) other.channel(`${index}`).trySend(`${index}`)
    for (const [index, { value }] of (await Promise.all(waiting)).entries())
      assert.equal(`${value}`, `${index}`)
    return added
  }
  t.is(await inProcess(t, wait, [scratchName(t)]).result(), 1)
})

linuxTest('two processes that share one core answer each other', async (t) => {
  const name = scratchName(t)
  const play = async (arenaName, from, to) => {
    const arena = SharedArena.open(arenaName)
    if (from === 'a') await arena.channel(to).send('0')
    let last
    for await (const ball of arena.channel(from).messages()) {
      last = Number(ball)
      if (last < 20_000) await arena.channel(to).send(`${last + 1}`)
      else arena.channel(to).end()
      if (last === 20_000) break
    }
    return last
  }
  const core = fs.readFileSync('/proc/self/status', 'utf8').match(/Cpus_allowed_list:\s*(\d+)/)[1]
  const players = ['ab', 'ba'].map((sides) =>
    inProcess(t, play, [name, ...sides], { prefix: ['taskset', '-c', core] }),
  )
  t.deepEqual(await Promise.all(players.map((player) => player.result())), [19_999, 20_000])
})
