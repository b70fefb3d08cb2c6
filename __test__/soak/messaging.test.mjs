// Publishers, subscribers, callers and servers are killed and stopped at random.

import fs from 'node:fs'
import { setPriority } from 'node:os'

import test from 'ava'
import { SharedArena } from 'bytekeel'

import { filesOf, hearParent, KIB, patterned, seeded, sleep, tellParent, until } from '../support/common.mjs'
import { inProcess } from '../support/processes.mjs'
import { scratchArena } from '../support/scratch.mjs'
import { IS_LONG, SEED } from '../support/soak.mjs'

const FAULTS = IS_LONG ? 2000 : 50

/** A message is its sender's number, its index, and the part of a common pattern that starts there. */
async function play(name, role, self) {
  const [arena, pattern, below] = [
    SharedArena.attach(name, { cleanupIntervalMs: 20 }),
    patterned(200 * KIB),
    seeded(self),
  ]
  const [topic, channel] = [arena.topic('t'), arena.channel('c')]
  const messageAt = (index) => {
    const size = below([50, 50, 5 * KIB, 150 * KIB][below(4)])
    return Buffer.concat([
      Buffer.from(Uint32Array.of(self, index).buffer),
      pattern.subarray(index % KIB, (index % KIB) + size),
    ])
  }
  const check = (message) => {
    const [from, index] = [message.readUInt32LE(0), message.readUInt32LE(4)]
    assert.ok(
      message.subarray(8).equals(pattern.subarray(index % KIB, (index % KIB) + message.length - 8)),
      'spoilt',
    )
    return [from, index]
  }
  let [isOver, count] = [false, 0]
  const over = hearParent().then(() => (isOver = true))
  const goesOn = () => !isOver
  const roles = {
    async publisher() {
      while (goesOn()) await topic.publishMany(Array.from({ length: 1 + below(8) }, () => messageAt(count++)))
    },
    /** A gap in a publisher's indexes must have been told, and all that was published is either read or missed. */
    async subscriber() {
      let [missed, gaps] = [0, 0]
      const [last, before] = [new Map(), topic.stats().published]
      const subscription = topic.subscribe({
        reuse: below(2) === 0,
        onMissed: (number) => (missed += number),
      })
      const after = topic.stats().published
      tellParent('working')
      for await (const message of subscription) {
        count++
        if (message.length === 0) break
        const [from, index] = check(message)
        assert.ok(index > (last.get(from) ?? -1), 'out of order')
        gaps += index - (last.get(from) ?? index - 1) - 1
        assert.ok(gaps <= missed, 'a gap that was not told')
        last.set(from, index)
      }
      const start = topic.stats().published - count - missed
      assert.ok(before <= start && start <= after, `${before} <= ${start} <= ${after}`)
    },
    async caller() {
      const call = async () => {
        while (goesOn()) {
          const [request, timeoutMs] = [messageAt(count++), below(20) === 0 ? below(3) : Infinity]
          const reply = await channel.request(request, { timeoutMs }).catch((error) => error)
          if (reply instanceof Error)
            assert.ok(reply.code === 'E_CHANCE' || (reply.code === 'ERR_TIMEOUT' && timeoutMs < 3), reply)
          else assert.ok(reply.equals(request), "another's reply")
        }
      }
      await Promise.all(Array.from({ length: 1 + below(16) }, call))
    },
    async server() {
      const handle = async (request) => {
        if (below(4) === 0) await sleep(below(50) === 0 ? 100 : 1)
        if (below(20) === 0) throw Object.assign(new Error('by chance'), { code: 'E_CHANCE' })
        return (check(request), request)
      }
      await channel.serve(handle, { concurrency: 1 + below(8), maxAttempts: 1000, reuse: below(2) === 0 })
    },
  }
  if (role !== 'subscriber') tellParent('working')
  await roles[role]()
  await over
  return count
}

test(`through ${FAULTS} kills and stops, each request settles, and each subscriber's counts add up (seed ${SEED})`, async (t) => {
  t.timeout(60_000 + 2000 * FAULTS)
  const arena = scratchArena(t, { chunkSize: 256 * KIB, maxChunks: 64, ttlMs: Infinity, decayMs: 10 })
  const [topic, channel] = [
    arena.topic('t', { maxBytes: 512 * KIB, maxWaitMs: 150 }),
    arena.channel('c', { capacity: 16 }),
  ]
  const below = seeded(SEED)
  let started = 0
  const start = async (role) => {
    const child = inProcess(t, play, [arena.name, role, started++])
    await child.hear()
    // Or they would starve the next one as it starts.
    setPriority(child.pid, 10)
    return { ...child, role }
  }
  const members = await Promise.all(
    ['publisher', 'subscriber', 'caller', 'server'].flatMap((role) => [start(role), start(role)]),
  )
  for (let fault = 0; fault < FAULTS; fault++, await sleep(below(40))) {
    const place = below(members.length)
    const child = members[place]
    if (below(2) === 0) {
      t.is(await child.kill(), 'SIGKILL', 'it had not failed by itself')
      members[place] = await start(child.role)
    } else {
      child.signal('SIGSTOP')
      setTimeout(() => child.signal('SIGCONT'), below(10) === 0 ? 1500 : below(200))
    }
  }

  const finish = (...roles) =>
    Promise.all(
      members.filter(({ role }) => roles.includes(role)).map((child) => (child.tell('stop'), child.result())),
    )
  t.true((await finish('publisher', 'caller')).some((count) => count > 0))
  await topic.publish('')
  channel.end()
  await finish('subscriber', 'server')
  t.log(
    `${topic.stats().published} messages, ${topic.stats().missed} missed; ${channel.stats().redelivered} requests taken over`,
  )
  t.like(channel.stats(), { queued: 0, inFlight: 0, dead: 0, expired: 0 })
  await until(() => arena.chunks().length === 0)
  // A process that is killed as it creates an object may leave that empty.
  const isFilled = (file) => fs.statSync(`/dev/shm/${file}`, { throwIfNoEntry: false })?.size > 0
  if (process.platform !== 'linux') return
  t.log(
    filesOf(arena.name)
      .map((file) => `${file} ${isFilled(file)}`)
      .join(),
  )
  await until(() => filesOf(arena.name).filter(isFilled).length === 3)
})
