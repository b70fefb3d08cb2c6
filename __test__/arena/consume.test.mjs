// consume(): each message is finished at least once, whatever becomes of its consumers.

import fs from 'node:fs'

import test from 'ava'
import { SharedArena } from 'bytekeel'

import { linger, patterned, sleep, tellParent, until, warningsOf } from '../support/common.mjs'
import { inProcess, inWorker } from '../support/processes.mjs'
import { closing, scratchArena, scratchFolder } from '../support/scratch.mjs'

async function channelWith(t, messages, options) {
  const arena = scratchArena(t, options)
  const channel = arena.channel('c')
  await channel.sendMany(messages)
  channel.end()
  return { arena, channel }
}

async function deliveriesOf(channel, options) {
  const seen = []
  await channel.consume((message, { attempt }) => seen.push(`${message} ${attempt}`), options)
  return seen
}

function holdForEver(name) {
  return SharedArena.attach(name)
    .channel('c')
    .consume(() => {
      tellParent('holding')
      return linger()
    })
}

test('messages of any size are handled in order, and released', async (t) => {
  const messages = [0, 1, 4095, 4096, 20_000, 300_000].map((size) => patterned(size, size))
  const { arena, channel } = await channelWith(t, messages)
  const seen = []
  await channel.consume((message) => seen.push(message))
  t.deepEqual(seen, messages)
  t.true(arena.chunks().every(({ entries, acknowledged }) => entries === acknowledged))
  t.like(channel.stats(), { queued: 0, inFlight: 0, redelivered: 0 })
})

for (const [kind, start] of Object.entries({ process: inProcess, worker: inWorker })) {
  test(`the message of a killed ${kind} reaches a waiting consumer, after the end too`, async (t) => {
    const { arena, channel } = await channelWith(t, ['job'])
    const holder = start(t, holdForEver, [arena.name])
    await holder.hear()
    const seen = deliveriesOf(channel)
    t.like(channel.stats(), { queued: 0, inFlight: 1, receivers: 2, senders: 1 })
    await holder.kill()
    t.deepEqual(await seen, ['job 2'])
    t.like(channel.stats(), { inFlight: 0, receivers: 1, redelivered: 1 })
  })
}

test('a stopped consumer keeps its message, for many times the TTL', async (t) => {
  const arena = scratchArena(t, { ttlMs: 50 })
  const [holder, jobs] = [inProcess(t, holdForEver, [arena.name]), arena.channel('c')]
  await until(() => jobs.stats().receivers === 1)
  await jobs.send('job')
  await holder.hear()
  await holder.stop()
  const signal = AbortSignal.timeout(2000)
  await t.throwsAsync(
    jobs.consume(() => t.fail('taken from the living'), { signal }),
    { any: true, name: 'TimeoutError' },
  )
  await holder.kill()
  jobs.end()
  t.deepEqual(await deliveriesOf(jobs), ['job 2'])
})

test('a message whose handler throws comes again, and then goes to onDead with the last error', async (t) => {
  const { channel } = await channelWith(t, ['bad', 'flaky'])
  const [seen, dead] = [[], []]
  const handle = (message, { attempt }) => {
    seen.push(`${message} ${attempt}`)
    if (`${message}` === 'bad') throw new Error(`no ${attempt}`)
    return attempt === 1 ? Promise.reject(new Error('later')) : undefined
  }
  const onDead = (message, { attempt, error }) => dead.push([`${message}`, attempt, error.message])
  await channel.consume(handle, { maxAttempts: 3, retryDelayMs: 0, onDead })
  t.deepEqual(seen, ['bad 1', 'bad 2', 'bad 3', 'flaky 1', 'flaky 2'])
  t.deepEqual(dead, [['bad', 3, 'no 3']])
  t.like(channel.stats(), { dead: 1, redelivered: 3 })
})

for (const death of ['kill', 'exit']) {
  test(`a message that ends its consumers by ${death} goes to onDead, and takes no other along`, async (t) => {
    const texts = ['a', 'b', 'poison', 'c', 'd']
    const [{ arena }, notes] = [await channelWith(t, texts), `${scratchFolder(t)}/notes`]
    const work = (name, file, how) => {
      const handle = async (message) => {
        await sleep(`${message}` === 'poison' ? 1 : 50)
        if (`${message}` !== 'poison') return fs.appendFileSync(file, `${message}\n`)
        return how === 'kill' ? process.kill(process.pid, 'SIGKILL') : process.exit(1)
      }
      const onDead = (message, last) => fs.appendFileSync(file, `${message} ${JSON.stringify(last)}\n`)
      return SharedArena.attach(name).channel('c').consume(handle, { concurrency: 8, onDead })
    }
    let deaths = 0
    while (deaths < 20 && (await inProcess(t, work, [arena.name, notes, death]).ended) !== 0) deaths++
    const finished = fs.readFileSync(notes, 'utf8').trim().split('\n').toSorted()
    t.deepEqual([deaths, finished], [5, ['a', 'b', 'c', 'd', 'poison {"attempt":5}']])
  })
}

test('without an onDead, or past one that keeps dying, a warning says what was dropped', async (t) => {
  const work = async (name, isFatal) => {
    const options = { maxAttempts: 1, ...(isFatal && { onDead: () => process.exit(1) }) }
    const channel = SharedArena.attach(name).channel('c')
    return warningsOf(() => channel.consume(() => assert.fail('cannot'), options))
  }
  const plain = await channelWith(t, ['job'])
  const [warning] = await inProcess(t, work, [plain.arena.name, false]).result()
  t.regex(warning, /^BYTEKEEL_MESSAGE_DEAD .*3 bytes.*cannot.*onDead/)

  const { arena, channel } = await channelWith(t, ['job'])
  for (let round = 0; round < 2; round++) t.is(await inProcess(t, work, [arena.name, true]).ended, 1)
  t.regex((await inProcess(t, work, [arena.name, true]).result())[0], /died in onDead too/)
  t.like(channel.stats(), { queued: 0, dead: 1 })
})

test('an onDead that throws ends the call, and the message waits for the next', async (t) => {
  const { channel } = await channelWith(t, ['job'])
  const [reason, dead] = [new Error('no room for the dead'), []]
  for (let round = 0; round < 6; round++) {
    const options = { maxAttempts: 1, concurrency: 2, onDead: () => Promise.reject(reason) }
    await t.throwsAsync(
      channel.consume(() => Promise.reject(round), options),
      { is: reason },
    )
  }
  await channel.consume(() => t.fail(), { maxAttempts: 1, onDead: (message) => dead.push(`${message}`) })
  t.deepEqual(dead, ['job'])
})

test('as many handlers run at once as the concurrency says', async (t) => {
  const { channel } = await channelWith(t, Array(300).fill('x'))
  let [running, most] = [0, 0]
  const handle = async () => {
    most = Math.max(most, ++running)
    await until(() => most === 100)
    running--
  }
  await channel.consume(handle, { concurrency: 100 })
  t.deepEqual([most, running], [100, 0])
})

test('on abort it takes no more, lets its handlers finish, and then rejects', async (t) => {
  const { channel } = await channelWith(t, ['a', 'b', 'c'])
  const [controller, reason, finished] = [new AbortController(), new Error('enough'), []]
  const handle = async (message) => {
    if (`${message}` === 'b') controller.abort(reason)
    await sleep(20)
    finished.push(`${message}`)
  }
  await t.throwsAsync(channel.consume(handle, { concurrency: 3, signal: controller.signal }), { is: reason })
  t.deepEqual([finished, await deliveriesOf(channel)], [['a', 'b'], ['c 1']])
})

for (const what of ['channel', 'arena']) {
  test(`closing the ${what} rejects the call, and gives back what it holds`, async (t) => {
    const { arena, channel } = await channelWith(t, ['job'])
    const other = closing(t, SharedArena.attach(arena.name))
    const consuming = other.channel('c').consume(() => new Promise(() => {}))
    await until(() => channel.stats().inFlight === 1)
    ;(what === 'arena' ? other : other.channel('c')).close()
    await t.throwsAsync(consuming, { code: 'ERR_CLOSED' })
    t.is(channel.length, 1)
    t.deepEqual(await deliveriesOf(channel), ['job 2'])
  })
}

test("a dead consumer's message also reaches each of the other ways to receive", async (t) => {
  const ways = [
    async (channel) => (await channel.messages().next()).value,
    async (channel) => (await channel.batches().next()).value[0],
    async (channel, arena) => arena.resolve(await channel.receive()),
  ]
  for (const receive of ways) {
    const arena = scratchArena(t)
    const [channel, holder] = [arena.channel('c'), inProcess(t, holdForEver, [arena.name])]
    await channel.send(patterned(50_000))
    await holder.hear()
    await holder.kill()
    t.deepEqual(await receive(channel, arena), patterned(50_000))
  }
})

test('a consumer that never has to wait still lets timers run', async (t) => {
  const channel = scratchArena(t).channel('c')
  let count = 0
  await channel.send('x')
  const again = () => (++count < 20_000_000 ? channel.trySend('x') : channel.end())
  await t.throwsAsync(channel.consume(again, { signal: AbortSignal.timeout(20) }), {
    any: true,
    name: 'TimeoutError',
  })
})

test('wrong arguments are refused, and take nothing', async (t) => {
  const { channel } = await channelWith(t, ['job'])
  const refused = (code, ...args) => t.throwsAsync(channel.consume(...args), { code })
  await refused('ERR_INVALID_ARG_TYPE', 'handler')
  await refused('ERR_INVALID_ARG_TYPE', () => {}, { onDead: 1 })
  await refused('ERR_INVALID_ARG_VALUE', () => {}, { retries: 1 })
  for (const options of [{ concurrency: 0 }, { concurrency: 10_001 }, { maxAttempts: 0.5 }]) {
    await refused('ERR_OUT_OF_RANGE', () => {}, options)
  }
  t.like(channel.stats(), { queued: 1, receivers: 0 })
})

test('onDead gets the bytes that were sent, whatever the handler did to its own', async (t) => {
  const { channel } = await channelWith(t, ['job'])
  const dead = []
  const spoil = (message) => Promise.reject(message.fill(0))
  await channel.consume(spoil, { maxAttempts: 2, onDead: (message) => dead.push(`${message}`) })
  t.deepEqual(dead, ['job'])
})

test('a handler that the signal cuts short uses up no attempt', async (t) => {
  const { channel } = await channelWith(t, ['job'])
  for (const wait of [(signal) => sleep(60_000, 0, { signal }), (signal) => signal.throwIfAborted()]) {
    const controller = new AbortController()
    const { signal } = controller
    const handle = () => controller.abort() ?? wait(signal)
    await t.throwsAsync(channel.consume(handle, { signal, maxAttempts: 1 }), { any: true })
  }
  t.deepEqual(await deliveriesOf(channel, { maxAttempts: Infinity }), ['job 1'])
})

test('nothing else is taken while onDead has a message that has killed its consumer', async (t) => {
  const { arena, channel } = await channelWith(t, ['poison', 'innocent'])
  const holder = inProcess(t, holdForEver, [arena.name])
  await holder.hear()
  await holder.kill()
  await until(() => channel.stats().queued === 2)
  const seen = []
  const onDead = (message) => sleep(30).then(() => seen.push(`dead ${message}`))
  await channel.consume((message) => seen.push(`${message}`), { maxAttempts: 1, concurrency: 2, onDead })
  t.deepEqual(seen, ['dead poison', 'innocent'])
})

test('onDead gets an orphan that failed many times under a higher maxAttempts', async (t) => {
  const { arena, channel } = await channelWith(t, ['job'])
  const work = (name) => {
    const fail = (_, { attempt }) => (attempt === 8 ? process.exit(1) : assert.fail('not now'))
    return SharedArena.attach(name).channel('c').consume(fail, { maxAttempts: 100, retryDelayMs: 0 })
  }
  t.is(await inProcess(t, work, [arena.name]).ended, 1)
  const dead = []
  await channel.consume(() => t.fail(), { maxAttempts: 1, onDead: (message) => dead.push(`${message}`) })
  t.deepEqual(dead, ['job'])
})
