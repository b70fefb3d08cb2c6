// Consumers are killed and stopped at random, in an arena where nothing expires.

import fs from 'node:fs'
import { setPriority } from 'node:os'

import test from 'ava'
import { SharedArena } from 'bytekeel'

import { KIB, patterned, seeded, sleep, tellParent, until } from '../support/common.mjs'
import { inProcess } from '../support/processes.mjs'
import { scratchArena, scratchFolder } from '../support/scratch.mjs'
import { IS_LONG, SEED } from '../support/soak.mjs'

const FAULTS = IS_LONG ? 2000 : 60
const CONSUMERS = 4

/** A message is its index, and then the part of a common pattern that starts there. Returns the number confirmed. */
async function produce(name) {
  const [channel, pattern, below] = [SharedArena.attach(name).channel('c'), patterned(200 * KIB), seeded(0)]
  const messageAt = (index) => {
    const [start, size] = [index % KIB, below([50, 50, 5 * KIB, 150 * KIB][below(4)])]
    return Buffer.concat([Buffer.from(Uint32Array.of(index).buffer), pattern.subarray(start, start + size)])
  }
  for (let sent = 0; ;) {
    const messages = Array.from({ length: 1 + below(8) }, (_, offset) => messageAt(sent + offset))
    try {
      await channel.sendMany(messages)
      sent += messages.length
    } catch (error) {
      assert.equal(error.code, 'ERR_CLOSED')
      return sent + error.sent
    }
  }
}

/**
 * Notes each start and end in a file that all append to, which puts them in one order. A kill can cut a write at a
 * page's end, so every line has a size that divides a page.
 */
async function consume(name, notes, self) {
  const [descriptor, pattern, below] = [fs.openSync(notes, 'a'), patterned(200 * KIB), seeded(self)]
  const note = (event, index) => fs.writeSync(descriptor, `${event} ${self} ${index}`.padEnd(31) + '\n')
  const handle = async (message) => {
    const index = message.readUInt32LE()
    note('start', index)
    if (!message.subarray(4).equals(pattern.subarray(index % KIB, (index % KIB) + message.length - 4)))
      note('spoilt', index)
    // Some are held for long enough to be moved.
    if (below(4) === 0) await sleep(below(50) === 0 ? 100 : 1)
    if (below(20) > 0) return note('finish', index)
    note('throw', index)
    throw new Error('by chance')
  }
  const channel = SharedArena.attach(name, { cleanupIntervalMs: 20 }).channel('c')
  tellParent('working')
  await channel.consume(handle, { concurrency: 1 + below(4), maxAttempts: 1000 })
}

/** A kill is noted just before it is sent. */
function judge(notes) {
  const [handlers, doomed, finished, faults] = [new Map(), new Set(), new Set(), []]
  let rescues = 0
  for (const line of fs.readFileSync(notes, 'utf8').trimEnd().split('\n')) {
    const [event, who, index] = line.split(' ')
    if (event === 'kill') {
      doomed.add(who)
    } else if (event === 'start') {
      if (doomed.has(handlers.get(index))) rescues++
      else if (handlers.has(index)) faults.push(`${line}, while ${handlers.get(index)} has it`)
      handlers.set(index, who)
    } else {
      if (!['finish', 'throw'].includes(event) || handlers.get(index) !== who) faults.push(line)
      if (event === 'finish') finished.add(Number(index))
      handlers.delete(index)
    }
  }
  return { finished, faults, rescues }
}

test(`through ${FAULTS} kills and stops, each message is finished, by one handler at a time (seed ${SEED})`, async (t) => {
  t.timeout(60_000 + 1000 * FAULTS)
  const arena = scratchArena(t, { chunkSize: 256 * KIB, maxChunks: 32, ttlMs: Infinity, decayMs: 10 })
  const [channel, notes] = [arena.channel('c', { capacity: 64 }), `${scratchFolder(t)}/notes`]
  const [below, counts] = [seeded(SEED), { started: 0, kills: 0, stops: 0 }]
  const start = async () => {
    const self = counts.started++
    const child = inProcess(t, consume, [arena.name, notes, self])
    await child.hear()
    // Or they would starve the next one as it starts.
    setPriority(child.pid, 10)
    return { ...child, self }
  }
  const consumers = await Promise.all(Array.from({ length: CONSUMERS }, start))
  const producer = inProcess(t, produce, [arena.name])

  for (let fault = 0; fault < FAULTS; fault++, await sleep(below(40))) {
    const place = below(CONSUMERS)
    const child = consumers[place]
    if (below(2) === 0) {
      counts.kills++
      fs.appendFileSync(notes, `kill ${child.self}`.padEnd(31) + '\n')
      t.is(await child.kill(), 'SIGKILL', 'it had not failed by itself')
      consumers[place] = await start()
    } else {
      counts.stops++
      child.signal('SIGSTOP')
      setTimeout(() => child.signal('SIGCONT'), below(10) === 0 ? 2500 : below(200))
    }
  }

  channel.end()
  const [confirmed] = await Promise.all([producer, ...consumers].map((child) => child.result()))
  const { finished, faults, rescues } = judge(notes)
  t.log(
    `${counts.kills} kills, ${counts.stops} stops; ${confirmed} messages, ${rescues} taken over from a killed handler`,
  )
  t.deepEqual(faults, [])
  t.true(rescues > 0 && [...finished].every((index) => index < confirmed))
  t.like(channel.stats(), { queued: 0, inFlight: 0, dead: 0, expired: 0 })
  const unfinished = [...Array(confirmed).keys()].filter((index) => !finished.has(index))
  t.deepEqual(unfinished, [])
  await until(() => arena.chunks().length === 0)
})
