import fs from 'node:fs'

import test from 'ava'
import { SharedArena } from 'bytekeel'

import { KIB, patterned, sleep, until } from '../support/common.mjs'
import { inProcess, inWorker } from '../support/processes.mjs'
import { closing, scratchArena } from '../support/scratch.mjs'

async function drain(channel) {
  const texts = []
  for await (const message of channel.messages()) texts.push(message.toString())
  return texts
}

test('messages arrive in order, acknowledged, and finish after the end', async (t) => {
  const arena = scratchArena(t)
  const channel = arena.channel('c')
  for (const text of ['one', '', 'three']) await channel.send(text)
  channel.end()
  const other = closing(t, SharedArena.attach(arena.name)).channel('c')
  t.is(other.length, 3)
  await t.throwsAsync(other.send('late'), { code: 'ERR_CLOSED' })
  t.throws(() => other.trySend('late'), { code: 'ERR_CLOSED' })
  t.deepEqual(await drain(other), ['one', '', 'three'])
  t.deepEqual([await other.receive(), other.tryReceive(), other.length], [undefined, undefined, 0])
  t.like(arena.chunks()[0], { entries: 3, acknowledged: 3 })
})

test('channels of different names are apart, on the heap too', (t) => {
  for (const arena of [scratchArena(t), closing(t, SharedArena.heap())]) {
    // The first two have the same hash.
    const names = ['costarring', 'liquid', 'x'.repeat(255), 'x'.repeat(254)]
    for (const name of names) arena.channel(name).trySend(name)
    for (const name of names.toReversed())
      t.is(arena.resolve(arena.channel(name).tryReceive()).toString(), name)
  }
})

test('trySend appends nothing where the queue or the arena is full', (t) => {
  const arena = scratchArena(t, { maxChunks: 1 })
  const channel = arena.channel('c', { capacity: 3 })
  const large = Buffer.alloc(40 * KIB)
  t.deepEqual(
    [large, large, 'b', 'c', 'd'].map((data) => channel.trySend(data)),
    [true, false, true, true, false],
  )
  t.is(arena.chunks()[0].entries, 3)
  t.false(closing(t, SharedArena.attach(arena.name)).channel('c', { capacity: 9 }).trySend('d'))
})

test('sends that are not awaited keep their order, and their bytes', async (t) => {
  const channel = scratchArena(t).channel('c', { capacity: 2 })
  const buffer = Buffer.alloc(1)
  const sent = Promise.all([...'abcdefgh'].map((letter) => channel.send(buffer.fill(letter))))
  const received = drain(channel)
  await sent
  channel.end()
  t.is((await received).join(''), 'abcdefgh')
})

test('sendHandle queues a live blob, and tells one that has gone from one that never was', async (t) => {
  const arena = scratchArena(t)
  const channel = arena.channel('c')
  const handle = arena.append('x')
  await channel.sendHandle(handle.toString())
  t.true((await channel.receive()).equals(handle))
  arena.acknowledge(handle)
  await t.throwsAsync(channel.sendHandle(handle), { code: 'ERR_HANDLE_EXPIRED' })
  for (const never of [patterned(24), 'nonsense', scratchArena(t).append('x')]) {
    await t.throwsAsync(channel.sendHandle(never), { code: 'ERR_INVALID_HANDLE' })
  }
  t.is(channel.length, 0)
})

test('a message that expired in the queue is ERR_HANDLE_EXPIRED, and the next still arrives', async (t) => {
  const arena = scratchArena(t, { ttlMs: 500 })
  const channel = arena.channel('c')
  await channel.send('stale')
  await until(() => arena.stats().expired === 1)
  await channel.send('fresh')
  channel.end()
  await t.throwsAsync(drain(channel), { code: 'ERR_HANDLE_EXPIRED' })
  t.deepEqual(await drain(channel), ['fresh'])
})

test('a receive that timed out, was aborted or was returned from takes no message', async (t) => {
  const channel = scratchArena(t).channel('c')
  const [controller, reason] = [new AbortController(), new Error('enough')]
  const { signal } = controller
  await t.throwsAsync(channel.receive({ timeoutMs: 5 }), { code: 'ERR_TIMEOUT' })
  const aborted = [
    channel.receive({ signal }),
    channel.handles({ signal }).next(),
    channel.messages({ signal }).next(),
  ]
  const iterator = channel.handles()
  const returned = iterator.next()
  channel.trySend('kept')
  void iterator.return()
  controller.abort(reason)
  await Promise.all(aborted.map((promise) => t.throwsAsync(promise, { is: reason })))
  t.deepEqual([(await returned).done, channel.length], [true, 1])
})

test('waiting sends end by timeout, or by the end of the channel in another opener', async (t) => {
  const arena = scratchArena(t)
  const channel = arena.channel('c', { capacity: 1 })
  await channel.send('first')
  await t.throwsAsync(channel.send('x', { timeoutMs: 5 }), { code: 'ERR_TIMEOUT' })
  const waiting = channel.send('x')
  closing(t, SharedArena.attach(arena.name)).channel('c').end()
  await t.throwsAsync(waiting, { code: 'ERR_CLOSED' })
  t.deepEqual(await drain(channel), ['first'])
})

test('the number and size of channels are bounded', (t) => {
  const arena = scratchArena(t)
  for (const capacity of [0, 1.5, 2 ** 20 + 1]) {
    t.throws(() => arena.channel('c', { capacity }), { code: 'ERR_OUT_OF_RANGE' })
  }
  t.throws(() => arena.channel('c', { size: 1 }), { code: 'ERR_INVALID_ARG_VALUE' })
  for (let index = 0; index < 1024; index++) arena.channel(`${index}`, { capacity: 1 })
  t.throws(() => arena.channel('one more'), { code: 'ERR_OUT_OF_MEMORY', message: /1024 channels/ })
})

test('a loop that never has to wait still lets timers and I/O run', async (t) => {
  const arena = scratchArena(t)
  const channel = arena.channel('c')
  const handles = channel.handles()
  const steps = {
    receiving: async () => channel.trySend('x') && arena.acknowledge((await handles.next()).value),
    sending: async () => (await channel.send('x')) ?? arena.acknowledge(channel.tryReceive()),
    appending: async () => arena.acknowledge(await arena.appendWhenReady('x')),
  }
  for (const [kind, step] of Object.entries(steps)) {
    const pending = new Set(['timer', 'file'])
    setTimeout(() => pending.delete('timer'), 20)
    fs.readFile(import.meta.filename, () => pending.delete('file'))
    for (let count = 0; pending.size > 0 && count < 20_000_000; count++) await step()
    t.is(pending.size, 0, kind)
  }
})

test('a sleeping receiver is woken by the sender, not by its own looks', async (t) => {
  const arena = scratchArena(t)
  const [requests, replies] = [arena.channel('requests'), arena.channel('replies')]
  const echo = async (name) => {
    const own = SharedArena.attach(name)
    for await (const request of own.channel('requests').messages()) await own.channel('replies').send(request)
  }
  inProcess(t, echo, [arena.name])
  // By looks alone, this would take minutes.
  const signal = AbortSignal.timeout(45_000)
  for (let count = 0; count < 300; count++, await sleep(3)) {
    await requests.send('abc')
    t.true(arena.acknowledge(await replies.receive({ signal })))
  }
})

test("among processes and workers, each message goes to one receiver, in its sender's order", async (t) => {
  const arena = scratchArena(t, { maxChunks: 3 })
  const channel = arena.channel('c', { capacity: 16 })
  const [starts, count] = [[inProcess, inProcess, inWorker], 5000]
  const send = async (name, sender, total) => {
    const sending = SharedArena.attach(name).channel('c')
    for (let index = 0; index < total; index++) await sending.send(Uint32Array.of(sender, index))
  }
  const receive = async (name) => {
    const received = []
    for await (const message of SharedArena.attach(name).channel('c').messages()) {
      received.push([message.readUInt32LE(0), message.readUInt32LE(4)])
    }
    return received
  }
  const receivers = starts.map((start) => start(t, receive, [arena.name]))
  await Promise.all(starts.map((start, sender) => start(t, send, [arena.name, sender, count]).result()))
  channel.end()
  const logs = await Promise.all(receivers.map((receiver) => receiver.result()))
  const ascending = (indexes) => indexes.toSorted((left, right) => left - right)
  for (const sender of starts.keys()) {
    const shares = logs.map((log) => log.filter(([from]) => from === sender).map(([, index]) => index))
    for (const share of shares) t.deepEqual(share, ascending(share))
    t.deepEqual(ascending(shares.flat()), [...Array(count).keys()])
  }
})
