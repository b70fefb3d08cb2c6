// Messages that are lent by `reuse`.

import test from 'ava'
import { SharedArena } from 'bytekeel'

import { KIB, MIB, patterned, sleep, tellParent, until } from '../support/common.mjs'
import { inProcess } from '../support/processes.mjs'
import { closing, scratchArena } from '../support/scratch.mjs'

const SIZES = [0, 5, 4 * KIB, 64 * KIB, 64 * KIB + 1, 300 * KIB, 20 * KIB]
const MIXED = Array.from({ length: 210 }, (_, index) => patterned(SIZES[index % SIZES.length], index))

async function sendAll(channel, messages) {
  await channel.sendMany(messages)
  channel.end()
}

for (const concurrency of [1, 5]) {
  test(`a lent message holds until its handler has settled, with ${concurrency} at once in a small arena`, async (t) => {
    const channel = scratchArena(t, { maxChunks: 32 }).channel('c')
    const large = []
    let [next, right] = [0, 0]
    const handle = async (message) => {
      const index = next++
      if (message.length > 64 * KIB) large.push(message)
      await sleep(index % 50 === 5 ? 60 : index % 3)
      right += message.equals(MIXED[index])
    }
    await Promise.all([sendAll(channel, MIXED), channel.consume(handle, { reuse: true, concurrency })])
    t.is(right, MIXED.length)
    t.deepEqual(
      large.map(({ length }) => length),
      Array(60).fill(0),
    )
  })
}

test('messages() lends each until the next step, and leaves nothing behind', async (t) => {
  const arena = scratchArena(t, { maxChunks: 32 })
  const channel = arena.channel('c')
  const sending = sendAll(channel, MIXED)
  let [index, last] = [0]
  for await (const message of channel.messages({ reuse: true })) {
    await sleep(0)
    t.true(message.equals(MIXED[index]))
    last = message
    if (++index === MIXED.length - 1) break
  }
  await sending
  t.is(last.length, 0)
  await channel.messages().next()
  t.true(arena.chunks().every(({ entries, acknowledged }) => entries === acknowledged))
})

test('a lent message is whole at each attempt, and onDead may keep its own', async (t) => {
  const [channel, jobs] = [scratchArena(t).channel('c'), [patterned(MIB), patterned(99, 1), patterned(99, 2)]]
  await sendAll(channel, jobs)
  const dead = []
  const handle = (message) => {
    t.true(message.equals(jobs[dead.length]))
    throw new Error('no')
  }
  await channel.consume(handle, { reuse: true, maxAttempts: 2, onDead: (message) => dead.push(message) })
  t.true(Buffer.concat(dead).equals(Buffer.concat(jobs)))
})

test('closing the channel empties a lent message, which another consumer then gets', async (t) => {
  const arena = scratchArena(t)
  const own = closing(t, SharedArena.attach(arena.name)).channel('c')
  await sendAll(arena.channel('c'), [patterned(MIB)])
  let lent
  const consuming = own.consume((message) => new Promise(() => (lent = message)), { reuse: true })
  await until(() => lent?.length === MIB)
  own.close()
  t.is(lent.length, 0)
  await t.throwsAsync(consuming, { code: 'ERR_CLOSED' })
  await arena.channel('c').consume((message) => t.true(message.equals(patterned(MIB))))
})

test("a killed consumer's lent message comes again, and its memory comes back", async (t) => {
  const arena = scratchArena(t)
  await sendAll(arena.channel('c'), [patterned(MIB)])
  const hold = (name) =>
    SharedArena.attach(name)
      .channel('c')
      .consume(() => sleep(60_000, tellParent('holding')), { reuse: true })
  const holder = inProcess(t, hold, [arena.name])
  await holder.hear().then(holder.kill)
  await arena.channel('c').consume((message) => t.true(message.equals(patterned(MIB))), { reuse: true })
  t.true(arena.chunks().every(({ entries, acknowledged }) => entries === acknowledged))
})
