// Random pipelines in a container's shared memory, beside two full caches, with slow, stopped and killed consumers.

import { inProcess, IS_EMULATED, namespaceTest, ROOT, withSharedMemory } from '../support/processes.mjs'

const SEEDS = Array.from(
  { length: Number(process.env.PIPELINES ?? (IS_EMULATED ? 1 : 6)) },
  (_, index) => index + 1,
)

async function runPipeline(seed, root) {
  const { spawn } = await import('node:child_process')
  const { once } = await import('node:events')
  process.removeAllListeners('warning')
  const below = seeded(seed)
  for (const name of ['pages', 'sessions']) {
    const cache = SharedCache.open(name)
    for (let key = 0; key < 20_000; key++) cache.set(`${key}`, Buffer.alloc(1000))
  }
  const arena = SharedArena.open('a')
  const stages = Array.from({ length: 2 + (seed % 4) }, (_, index) => arena.channel(`${index}`))
  const sizes = stages.map(() =>
    [8, 300, 20 * KIB, 100 * KIB, 400 * KIB, MIB].filter(() => below(2)).concat(60 * KIB),
  )
  const messageFor = (stage, job) => {
    const message = Buffer.alloc(sizes[stage][job % sizes[stage].length], job)
    message.writeUInt32LE(job)
    return message
  }
  const patient = { timeoutMs: 40_000 }

  // Each of these takes a message and keeps it, in another process, until it is killed.
  const holders = []
  const hold = async (stage) => {
    const code = `require('bytekeel').SharedArena.open('a').channel('${stage}').consume(
      () => new Promise(() => console.log(setTimeout(process.exit, 100_000) && 'holding')))`
    const holder = spawn(process.execPath, ['-e', code], { cwd: root, stdio: ['ignore', 'pipe', 'inherit'] })
    await stages[stage].send(messageFor(stage, 1000 + stage))
    await once(holder.stdout, 'data')
    const fate = ['slow', 'stopped', 'killed'][below(3)]
    if (fate === 'stopped') holder.kill('SIGSTOP')
    if (fate === 'killed') setTimeout(() => holder.kill('SIGKILL'), below(500))
    holders.push(holder)
  }
  const [total, done] = [500, new Set()]
  try {
    for (const stage of stages.keys()) if (below(3) > 0) await hold(stage)
    let fail
    const failure = new Promise((_, reject) => (fail = reject))
    for (const [stage, channel] of stages.entries()) {
      const isSlow = stage === 0 || below(3) === 0
      const handle = async (message) => {
        const job = message.readUInt32LE()
        assert(message.equals(messageFor(stage, job)))
        if (isSlow) await sleep(1)
        if (stage + 1 < stages.length) await stages[stage + 1].send(messageFor(stage + 1, job), patient)
        else done.add(job)
      }
      const onDead = (_message, { error }) => fail(error)
      const options = { concurrency: 1 + below(4), reuse: below(2) === 0, maxAttempts: 2, onDead }
      channel.consume(handle, options).catch((error) => error.code === 'ERR_CLOSED' || fail(error))
    }
    const finish = async () => {
      for (let job = 0; job < total; job++) await stages[0].send(messageFor(0, job), patient)
      const hasAll = () => Array.from({ length: total }, (_, job) => job).every((job) => done.has(job))
      while (!hasAll()) await sleep(20)
      for (const holder of holders) holder.kill('SIGKILL')
      while (done.size < total + holders.length) await sleep(20)
    }
    const state = () =>
      JSON.stringify([
        done.size,
        stages.map((channel) => channel.stats()),
        arena.chunks().map(({ capacity }) => capacity),
      ])
    setTimeout(() => fail(new Error(`it hangs: ${state()}`)), 60_000).unref()
    await Promise.race([finish(), failure])
    return done.size - holders.length
  } finally {
    for (const holder of holders) holder.kill('SIGKILL')
    arena.close()
  }
}

for (const seed of SEEDS) {
  namespaceTest('--mount').serial(`pipeline ${seed} finishes in 64 MB beside two full caches`, async (t) => {
    const prefix = withSharedMemory('size=64m')
    t.is(await inProcess(t, runPipeline, [seed, ROOT], { prefix }).result(), 500)
  })
}
