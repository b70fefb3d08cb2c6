// Ending with the senders, expiry, closing and removing.

import test from 'ava'
import { SharedArena } from 'bytekeel'

import { filesOf, linger, resourcesInUse, sleep, tellParent, until, warningsOf } from '../support/common.mjs'
import { inProcess, linuxTest } from '../support/processes.mjs'
import { closing, scratchArena, scratchName } from '../support/scratch.mjs'

async function drain(channel, options) {
  const texts = []
  for await (const message of channel.messages(options)) texts.push(message.toString())
  return texts
}

test('endWithSenders finishes once all who have sent have closed, exited or died', async (t) => {
  const arena = scratchArena(t)
  const channel = arena.channel('c')
  const send = async (name, ending) => {
    const sending = SharedArena.attach(name).channel('c')
    await sending.send(ending)
    tellParent('sent')
    await hearParent()
    if (ending === 'close') sending.close()
    if (ending !== 'exit') await linger(sending)
  }
  const consumed = []
  let isFinished = false
  const consuming = channel.consume((message) => consumed.push(`${message}`), { endWithSenders: true })
  void consuming.then(() => (isFinished = true))
  const plain = arena.channel('c').messages()
  const senders = ['close', 'exit', 'kill'].map((ending) => inProcess(t, send, [arena.name, ending]))
  await Promise.all(senders.map((sender) => sender.hear()))
  for (const sender of senders) sender.tell('go')
  await until(() => channel.stats().senders === 1 && consumed.length === 3)
  const waiting = plain.next()
  t.false(isFinished)
  await senders[2].kill()
  await consuming
  t.deepEqual(
    [consumed.toSorted(), await drain(channel, { endWithSenders: true })],
    [['close', 'exit', 'kill'], []],
  )
  await channel.send('not ended')
  t.is(`${(await waiting).value}`, 'not ended')
})

test('a consumer that is slower than the queue is long gets every message, while its sender waits', async (t) => {
  const arena = scratchArena(t, { ttlMs: 100, decayMs: 0 })
  const channel = arena.channel('c', { capacity: 64 })
  const receive = async (name) => {
    const texts = []
    for await (const message of SharedArena.attach(name).channel('c').messages()) {
      await sleep(texts.push(`${message}`) === 1 ? 500 : 10)
    }
    return texts
  }
  const receiver = inProcess(t, receive, [arena.name])
  await until(() => channel.stats().receivers === 1)
  const texts = Array.from({ length: 150 }, (_, index) => `${index}`)
  for (const text of texts) await channel.send(text)
  channel.end()
  t.deepEqual([await receiver.result(), channel.stats().expired], [texts, 0])
})

test('a late receiver is told once how many messages expired, and then gets the fresh ones', async (t) => {
  const arena = scratchArena(t, { ttlMs: 1000 })
  const receive = async (name, way) => {
    const own = SharedArena.attach(name)
    const [channel, seen] = [own.channel(way), []]
    tellParent('ready')
    await hearParent()
    const loop = async () => {
      if (way === 'consume') return channel.consume((message) => seen.push(`${message}`))
      for await (const taken of channel[way]()) seen.push(`${way === 'handles' ? own.resolve(taken) : taken}`)
    }
    const retry = (error) => seen.push(`${error.code} ${error.message}`) && loop()
    return [...(await warningsOf(() => loop().catch(retry))), ...seen]
  }
  const codes = {
    messages: 'ERR_HANDLE',
    batches: 'ERR_HANDLE',
    consume: 'BYTEKEEL_MESSAGES',
    handles: 'BYTEKEEL_MESSAGES',
  }
  const check = async ([way, code]) => {
    const [channel, receiver] = [arena.channel(way), inProcess(t, receive, [arena.name, way])]
    await channel.sendMany(Array(100).fill('stale'))
    await receiver.hear()
    await until(() => channel.stats().expired === 100)
    await channel.send('fresh')
    channel.end()
    receiver.tell('go')
    const [notice, ...rest] = await receiver.result()
    t.regex(notice, new RegExp(`^${code}_EXPIRED .* 100 messages`))
    t.deepEqual(rest, ['fresh'])
  }
  await Promise.all(Object.entries(codes).map(check))
})

test("messages outlive their receiver's death by a whole TTL, however old they are", async (t) => {
  const arena = scratchArena(t, { ttlMs: 1000 })
  const channel = arena.channel('c')
  const register = (name) => {
    SharedArena.attach(name).channel('c').tryReceive()
    tellParent('a receiver')
    return linger()
  }
  const receiver = inProcess(t, register, [arena.name])
  await receiver.hear()
  await channel.send('old')
  await sleep(1500)
  await receiver.kill()
  t.like(channel.stats(), { queued: 1, receivers: 0, expired: 0 })
  await until(() => channel.stats().expired === 1)
})

test('a sender goes on past a full queue that has no receiver, once its messages expire', async (t) => {
  const channel = scratchArena(t, { ttlMs: 100, cleanupIntervalMs: 0 }).channel('c', { capacity: 2 })
  await channel.sendMany([...'abc'])
  const { expired, queued } = channel.stats()
  t.true(expired > 0 && expired + queued === 3, `${expired} expired, ${queued} queued`)
})

test('close rejects the waiting calls of this opener alone, and the name opens again', async (t) => {
  const arena = scratchArena(t)
  const [channel, full] = [arena.channel('c'), arena.channel('full', { capacity: 1 })]
  const others = closing(t, SharedArena.attach(arena.name)).channel('c').messages().next()
  const waiting = [
    channel.receive(),
    channel.batches().next(),
    channel.consume(() => {}),
    full.sendMany(['a', 'b']),
  ]
  for (const one of [channel, channel, full]) one[Symbol.dispose]()
  await Promise.all(waiting.map((call) => t.throwsAsync(call, { code: 'ERR_CLOSED' })))
  for (const call of ['trySend', 'tryReceive', 'stats', 'end'])
    t.throws(() => channel[call]('x'), { code: 'ERR_CLOSED' })
  t.like(arena.channel('c').stats(), { receivers: 1, senders: 0 })
  await arena.channel('c').send('again')
  t.deepEqual([`${(await others).value}`, arena.channel('full').length], ['again', 1])
})

test('removeChannel ends it for everybody, drops what is queued, and frees the name', async (t) => {
  for (const arena of [scratchArena(t), closing(t, SharedArena.heap())]) {
    const other = arena.isShared ? closing(t, SharedArena.attach(arena.name)) : arena
    const [full, empty] = [other.channel('full', { capacity: 1 }), other.channel('empty')]
    const [sending, receiving] = [full.sendMany(['a', 'b']), empty.consume(() => t.fail())]
    t.deepEqual(
      ['full', 'empty', 'full', 'never'].map((name) => arena.removeChannel(name)),
      [true, true, false, false],
    )
    await t.throwsAsync(sending, { code: 'ERR_CLOSED' })
    await receiving
    t.like(arena.chunks(), [{ entries: 1, acknowledged: 1 }])
    await other.channel('full').send('new')
    t.deepEqual([await drain(full), arena.channel('full').length], [[], 1])
    await t.throwsAsync(full.send('x'), { code: 'ERR_CLOSED' })
  }
})

linuxTest(
  'a channel for each request leaves nothing behind, even in a server that closes none',
  async (t) => {
    const name = scratchName(t)
    const serve = async (arenaName) => {
      const arena = SharedArena.open(arenaName)
      let before
      for await (const request of arena.channel('requests').messages()) {
        await arena.channel(`${request}`, { capacity: 1 }).send(request)
        if (`${request}` === 'reply 50') before = resourcesInUse()
      }
      arena.cleanup()
      return [before, resourcesInUse()]
    }
    const ask = async (arenaName) => {
      const arena = SharedArena.open(arenaName)
      let before
      for (let index = 0; index < 3000; index++) {
        const replies = arena.channel(`reply ${index}`, { capacity: 1 })
        await arena.channel('requests').send(`reply ${index}`)
        assert.equal(`${(await replies.messages().next()).value}`, `reply ${index}`)
        assert(arena.removeChannel(`reply ${index}`))
        if (index === 50) before = resourcesInUse()
      }
      arena.channel('requests').end()
      assert.equal(filesOf(arenaName).filter((file) => file.includes('_chan_')).length, 1)
      return [before, resourcesInUse()]
    }
    for (const [before, after] of await Promise.all(
      [serve, ask].map((role) => inProcess(t, role, [name]).result()),
    )) {
      for (const kind in before)
        t.true(after[kind] <= before[kind] + 2, `${kind}: ${before[kind]} to ${after[kind]}`)
    }
  },
)

test('all that a killed sender has sent arrives', async (t) => {
  const arena = scratchArena(t)
  const send = async (name) => {
    const channel = SharedArena.attach(name).channel('c')
    await channel.sendMany(['a', 'b'])
    await channel.send('c')
    process.kill(process.pid, 'SIGKILL')
  }
  t.is(await inProcess(t, send, [arena.name]).ended, 'SIGKILL')
  arena.channel('c').end()
  t.deepEqual(await drain(arena.channel('c')), ['a', 'b', 'c'])
})

for (const way of ['messages', 'batches']) {
  test(`a receiver that is killed loses only what ${way}() has handed over`, async (t) => {
    const [arena, sent] = [scratchArena(t), [...'abcdefgh']]
    const receive = async (name, call) => {
      const channel = SharedArena.attach(name).channel('c')
      const iterator = channel[call](call === 'batches' ? { maxMessages: 1 } : {})
      for (let count = 0; count < 3; count++) await iterator.next()
      process.kill(process.pid, 'SIGKILL')
    }
    for (const message of sent) await arena.channel('c').send(message)
    arena.channel('c').end()
    t.is(await inProcess(t, receive, [arena.name, way]).ended, 'SIGKILL')
    t.deepEqual(await drain(arena.channel('c')), sent.slice(3))
  })
}
