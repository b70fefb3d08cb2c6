// When a job is tried again, what cuts an attempt short, and what counts as one.

import { AsyncLocalStorage } from 'node:async_hooks'
import { once } from 'node:events'

import test from 'ava'
import { SharedArena } from 'bytekeel'

import { KIB, patterned, sleep, tellParent, until } from '../support/common.mjs'
import { inProcess } from '../support/processes.mjs'
import { scratchArena } from '../support/scratch.mjs'

async function channelWith(t, messages) {
  const arena = scratchArena(t)
  const channel = arena.channel('c')
  await channel.sendMany(messages)
  channel.end()
  return { arena, channel }
}

const numbers = (count) => Array.from({ length: count }, (_, index) => `${index}`)
const refuse = () => Promise.reject(new Error('away'))

test('an outage of 300 ms loses no job, and a healthy job does not wait for it', async (t) => {
  const { channel } = await channelWith(t, [...numbers(200), 'healthy'])
  const done = []
  let isAway = true
  const handle = (job) => {
    if (`${job}` === 'healthy') setTimeout(() => (isAway = false), 300)
    else if (isAway) throw new Error('away')
    done.push(`${job}`)
  }
  await channel.consume(handle)
  t.deepEqual([done[0], done.length, channel.stats().dead], ['healthy', 201, 0])
})

test('by default the first retry comes at once, and the later ones after 250 ms and a second', async (t) => {
  const { channel } = await channelWith(t, ['bad', 'next'])
  const seen = []
  const handle = (job) => (seen.push([`${job}`, performance.now()]), `${job}` === 'bad' && refuse())
  await channel.consume(handle, { maxAttempts: 4, onDead() {} })
  t.is(seen.map(([job]) => job).join(), 'bad,bad,next,bad,bad')
  t.true(seen[3][1] - seen[1][1] > 240)
  t.true(seen[4][1] - seen[3][1] > 990)
})

test('retryDelayMs is told the attempt and its error, and a bad result stops the consumer and keeps the job', async (t) => {
  const { channel } = await channelWith(t, ['job'])
  const asked = []
  const retryDelayMs = (attempt, error) => (asked.push([attempt, error.message]), attempt === 1 ? 5 : NaN)
  await t.throwsAsync(channel.consume(refuse, { retryDelayMs }), { message: /retryDelayMs/ })
  t.deepEqual(
    asked,
    [1, 2].map((attempt) => [attempt, 'away']),
  )
  t.like(channel.stats(), { queued: 1, inFlight: 0 })
})

test('no more are taken while 1,024 wait for a retry, and an abort gives them back at once', async (t) => {
  const { channel } = await channelWith(t, numbers(1500))
  const stop = new AbortController()
  const consuming = channel.consume(refuse, { retryDelayMs: 1e6, signal: stop.signal })
  await until(() => channel.stats().inFlight >= 1024)
  await sleep(50)
  t.is(channel.stats().inFlight, 1024)
  stop.abort()
  await t.throwsAsync(consuming, { any: true })
  t.like(channel.stats(), { queued: 1500, inFlight: 0 })
})

for (const end of ['close', 'kill']) {
  test(`a job that waits for its retry goes to another consumer after a ${end}`, async (t) => {
    const { arena, channel } = await channelWith(t, ['job'])
    const fail = async (name, how) => {
      const own = SharedArena.attach(name)
      const retryDelayMs = () => (
        setTimeout(() => (how === 'close' ? own.close() : tellParent('waiting'))),
        1e6
      )
      await own
        .channel('c')
        .consume(() => assert.fail(), { retryDelayMs })
        .catch(() => {})
    }
    const worker = inProcess(t, fail, [arena.name, end])
    await (end === 'close' ? worker.result() : worker.hear().then(worker.kill))
    await channel.consume((job, { attempt }) => t.is(`${job} ${attempt}`, 'job 2'))
  })
}

test('an attempt that times out has failed: its signal aborts, its place is free, and its late end is ignored', async (t) => {
  const job = patterned(100 * KIB)
  const { channel } = await channelWith(t, [job])
  const [late, dead] = [[], []]
  const handle = async (message, { signal }) => {
    await once(signal, 'abort')
    await until(() => dead.length > 0)
    late.push([signal.reason.code, message.equals(job)])
  }
  const onDead = (message, { attempt, error }) => dead.push([message.equals(job), attempt, error.code])
  await channel.consume(handle, { attemptTimeoutMs: 20, maxAttempts: 2, reuse: true, onDead })
  await until(() => late.length === 2)
  t.deepEqual(dead, [[true, 2, 'ERR_TIMEOUT']])
  t.deepEqual(
    late,
    [1, 2].map(() => ['ERR_TIMEOUT', true]),
  )
  t.like(channel.stats(), { dead: 1, queued: 0, inFlight: 0 })
})

for (const end of ['close', 'exit', 'kill']) {
  test(`an abort and then a ${end} in a long job use up no attempt`, async (t) => {
    const { arena, channel } = await channelWith(t, ['job'])
    const deploy = async (name, how) => {
      const [own, stop] = [SharedArena.attach(name), new AbortController()]
      const leave = { close: () => own.close(), exit: process.exit, kill: () => process.kill(process.pid, 9) }
      const handle = () => new Promise(() => setTimeout(() => (stop.abort(), leave[how]())))
      await own
        .channel('c')
        .consume(handle, { signal: stop.signal })
        .catch(() => {})
    }
    for (let count = 0; count < 2; count++) await inProcess(t, deploy, [arena.name, end]).ended
    await channel.consume((_job, { attempt }) => t.is(attempt, 1))
    t.is(channel.stats().redelivered, 2)
  })
}

test("a delivery's signal follows that of consume, and any failure that it may have caused uses up no attempt", async (t) => {
  const { channel } = await channelWith(t, ['job'])
  const stop = new AbortController()
  const handle = async (_job, { signal }) => {
    setTimeout(() => stop.abort('deploy'))
    await once(signal, 'abort')
    t.is(signal.reason, 'deploy')
    throw new Error('the query was cancelled')
  }
  await t.throwsAsync(channel.consume(handle, { signal: stop.signal, maxAttempts: 1 }), { any: true })
  await channel.consume((_job, { attempt, signal }) => t.deepEqual([attempt, signal.aborted], [1, false]))
})

test('after an abort, the failure of a handler that ignores the signal counts', async (t) => {
  const { channel } = await channelWith(t, ['job'])
  const stop = new AbortController()
  const handle = () => sleep(1).then(() => (stop.abort(), refuse()))
  await t.throwsAsync(channel.consume(handle, { signal: stop.signal }), { any: true })
  await channel.consume((_job, { attempt }) => t.is(attempt, 2))
})

for (const closer of ['consume', 'a delivery']) {
  test(`closing in a listener on the signal of ${closer} uses up no attempt`, async (t) => {
    const { arena, channel } = await channelWith(t, numbers(2))
    const stop = new AbortController()
    if (closer === 'consume') stop.signal.addEventListener('abort', () => channel.close())
    const handle = (_job, { signal }) =>
      new Promise(() => signal.addEventListener('abort', () => channel.close()))
    const consuming = channel.consume(handle, { signal: stop.signal, concurrency: 2 })
    await until(() => channel.stats().inFlight === 2)
    stop.abort()
    await t.throwsAsync(consuming, { any: true })
    await arena.channel('c').consume((_job, { attempt }) => t.is(attempt, 1))
  })
}

test('closing the arena ends a consume whose channel was removed during a job', async (t) => {
  const { arena, channel } = await channelWith(t, ['job'])
  const consuming = channel.consume(() => new Promise(() => {}))
  await until(() => channel.stats().inFlight === 1)
  arena.removeChannel('c')
  arena.close()
  await t.throwsAsync(consuming, { code: 'ERR_CLOSED' })
})

test('what a handler enters in an AsyncLocalStorage does not reach the next', async (t) => {
  const { channel } = await channelWith(t, numbers(4))
  const [storage, seen] = [new AsyncLocalStorage(), []]
  const handle = (job) => {
    seen.push(storage.getStore())
    storage.enterWith(`${job}`)
    return job % 2 ? sleep(1).then(() => t.is(storage.getStore(), `${job}`)) : undefined
  }
  await storage.run('outer', () => channel.consume(handle))
  t.deepEqual(seen, ['outer', 'outer', 'outer', 'outer'])
})

test('bad options are refused, and nothing is taken', async (t) => {
  const { channel } = await channelWith(t, ['job'])
  for (const options of [{ retryDelayMs: -1 }, { retryDelayMs: '1' }, { attemptTimeoutMs: 0 }, { reuse: 1 }])
    await t.throwsAsync(channel.consume(t.fail, options), { message: new RegExp(Object.keys(options)[0]) })
  t.is(channel.length, 1)
})
