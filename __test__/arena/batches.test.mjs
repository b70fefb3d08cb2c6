// sendMany() and batches(), alone and mixed with the other calls.

import test from 'ava'
import { SharedArena } from 'bytekeel'

import { KIB, MIB, patterned, seeded } from '../support/common.mjs'
import { inProcess } from '../support/processes.mjs'
import { closing, scratchArena } from '../support/scratch.mjs'

async function batchesOf(channel, options) {
  const batches = []
  for await (const batch of channel.batches(options)) {
    batches.push(options?.reuse ? batch.map((message) => Buffer.from(message)) : batch)
  }
  return batches
}

for (const reuse of [false, true]) {
  test(`messages of every size arrive whole and in order, with reuse ${reuse}`, async (t) => {
    const below = seeded(1)
    const edges = [
      0,
      1,
      3 * KIB - 1,
      ...Array(20).fill(3 * KIB),
      4095,
      4096,
      8 * KIB,
      8 * KIB + 1,
      16 * KIB + 1,
      256 * KIB,
      256 * KIB + 1,
      MIB,
      300 * KIB,
    ]
    const sizes = [...edges, ...Array.from({ length: 3000 }, () => below([9, 300, 20 * KIB][below(3)]))]
    const messages = sizes.map((size, seed) => patterned(size, seed))
    const channel = scratchArena(t, { maxChunks: 40 }).channel('c', { capacity: 500 })
    const received = batchesOf(channel, { reuse })
    await channel.sendMany(messages)
    channel.end()
    const flat = (await received).flat()
    t.deepEqual(
      [flat.length, flat.findIndex((got, index) => !got.equals(messages[index]))],
      [sizes.length, -1],
    )
  })

  test(`a batch has all that is queued, within its bounds, with reuse ${reuse}`, async (t) => {
    const lengthsOf = async (count, size, options) => {
      const channel = scratchArena(t).channel('c')
      await channel.sendMany(Array(count).fill(Buffer.alloc(size)))
      channel.end()
      return (await batchesOf(channel, { reuse, ...options })).map((batch) => batch.length)
    }
    t.deepEqual(await lengthsOf(2500, 8), [1024, 1024, 452])
    t.deepEqual(await lengthsOf(2500, 8, { maxMessages: 2000 }), [2000, 500])
    t.deepEqual(await lengthsOf(3, 0, { maxMessages: 2 }), [2, 1])
    t.deepEqual(await lengthsOf(10, 64 * KIB), [4, 4, 2])
  })
}

test('leaving a loop loses nothing that it had not handed over', async (t) => {
  const channel = scratchArena(t).channel('c')
  await channel.sendMany([...'abcdefg'])
  const seen = []
  for (const loop of [channel.messages(), channel.batches({ maxMessages: 2 }), channel.messages()]) {
    for await (const taken of loop) if (seen.push(`${taken}`)) break
  }
  channel.end()
  t.deepEqual([...seen, `${await batchesOf(channel)}`], ['a', 'b,c', 'd', 'e,f,g'])
})

test('a sendMany that has to wait keeps its bytes, and its place before later sends', async (t) => {
  const channel = scratchArena(t).channel('c', { capacity: 2 })
  const messages = [...'abcde'].map((letter) => Buffer.from(letter))
  const sent = Promise.all([channel.sendMany(messages), channel.send('f'), channel.sendMany([])])
  for (const message of messages.splice(0)) message.fill('!')
  const received = batchesOf(channel)
  await sent
  channel.end()
  t.is((await received).flat().join(''), 'abcdef')
})

test('a sendMany that fails says how many it sent', async (t) => {
  const arena = scratchArena(t, { maxChunks: 2 })
  const failure = async (name, capacity, send) => {
    const channel = arena.channel(name, { capacity })
    const { code, sent } = await send(channel).catch((error) => error)
    return [code, sent, channel.length]
  }
  const five = [...'abcde']
  t.deepEqual(await failure('type', 9, (c) => c.sendMany(['a', 7])), ['ERR_INVALID_ARG_TYPE', 0, 0])
  t.deepEqual(await failure('list', 9, (c) => c.sendMany('ab')), ['ERR_INVALID_ARG_TYPE', 0, 0])
  t.deepEqual(await failure('size', 9, (c) => c.sendMany(['a', Buffer.alloc(MIB), 'b'])), [
    'ERR_DATA_TOO_LARGE',
    1,
    1,
  ])
  t.deepEqual(await failure('time', 3, (c) => c.sendMany(five, { timeoutMs: 5 })), ['ERR_TIMEOUT', 3, 3])
  const pages = five.map(() => Buffer.alloc(4 * KIB))
  t.deepEqual(await failure('pages', 3, (c) => c.sendMany(pages, { timeoutMs: 5 })), ['ERR_TIMEOUT', 3, 3])
  t.deepEqual(await failure('end', 2, (c) => Promise.all([c.sendMany(five), c.end()])), ['ERR_CLOSED', 2, 2])

  const [controller, channel] = [new AbortController(), arena.channel('abort', { capacity: 4 })]
  const both = [0, 1].map(() => channel.sendMany(five, { signal: controller.signal }).catch((error) => error))
  controller.abort()
  t.like(await Promise.all(both), [
    { name: 'AbortError', sent: 4 },
    { name: 'AbortError', sent: 0 },
  ])
})

test("all ways of sending and receiving mix, in each sender's order", async (t) => {
  const [arena, count] = [scratchArena(t, { maxChunks: 8 }), 6000]
  const channel = arena.channel('c', { capacity: 64 })
  const send = async (name, sender, total) => {
    const own = SharedArena.attach(name)
    const [sending, below] = [own.channel('c'), seeded(sender)]
    let index = 0
    const next = () =>
      Buffer.concat([Buffer.from(Uint32Array.of(sender, index).buffer), patterned(below(3000), index++)])
    const ways = [
      () => sending.send(next()),
      () => sending.sendMany(Array.from({ length: Math.min(below(40), total - index) }, next)),
      async () => sending.sendHandle(await own.appendWhenReady(next())),
    ]
    const hasMore = () => index < total
    while (hasMore()) await ways[below(3)]()
  }
  const receive = async (name, way) => {
    const own = SharedArena.attach(name)
    const [receiving, seen] = [own.channel('c'), []]
    const note = (message) => {
      assert(message.subarray(8).equals(patterned(message.length - 8, message.readUInt32LE(4))))
      seen.push([message.readUInt32LE(0), message.readUInt32LE(4)])
    }
    if (way === 'consume') await receiving.consume(note, { maxAttempts: 1 })
    if (way === 'messages') for await (const message of receiving.messages()) note(message)
    if (way === 'batches') for await (const batch of receiving.batches({ reuse: true })) batch.forEach(note)
    if (way === 'handles') {
      for await (const handle of receiving.handles()) {
        note(own.resolve(handle))
        assert(own.acknowledge(handle))
      }
    }
    return seen
  }
  const receivers = ['consume', 'messages', 'batches', 'handles'].map((way) =>
    inProcess(t, receive, [arena.name, way]),
  )
  await Promise.all([0, 1].map((sender) => inProcess(t, send, [arena.name, sender, count]).result()))
  channel.end()
  const logs = await Promise.all(receivers.map((receiver) => receiver.result()))
  const ascending = (indexes) => indexes.toSorted((left, right) => left - right)
  for (const sender of [0, 1]) {
    const shares = logs.map((log) => log.filter(([from]) => from === sender).map(([, index]) => index))
    for (const share of shares) t.deepEqual(share, ascending(share))
    t.deepEqual(ascending(shares.flat()), [...Array(count).keys()])
  }
  t.true(arena.chunks().every(({ entries, acknowledged }) => entries === acknowledged))
})

test("transferring one message's memory away spoils no other, and a large one has its own", async (t) => {
  const channel = closing(t, SharedArena.heap()).channel('c')
  await channel.sendMany(['one', 'two', patterned(4096)])
  const messages = channel.messages()
  const [{ value: one }, { value: two }] = [await messages.next(), await messages.next()]
  try {
    structuredClone(one, { transfer: [one.buffer] })
  } catch (error) {
    t.is(error.name, 'DataCloneError')
  }
  t.deepEqual([`${two}`, (await messages.next()).value.buffer.byteLength], ['two', 4096])
})
