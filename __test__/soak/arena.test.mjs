// Senders, receivers and creators are killed and stopped at random, while the survivors verify every byte.

import assert from 'node:assert/strict'
import { setPriority } from 'node:os'

import test from 'ava'
import { SharedArena } from 'bytekeel'

import { filesOf, KIB, linger, patterned, seeded, sleep, tellParent, until } from '../support/common.mjs'
import { inProcess } from '../support/processes.mjs'
import { bytekeel } from '../support/programs.mjs'
import { closing, scratchName } from '../support/scratch.mjs'
import { IS_LONG, SEED } from '../support/soak.mjs'

const FAULTS = IS_LONG ? 2000 : 60
const TTL_MS = 150

/** A message is its writer, its index, a start in the common pattern, and then that part of the pattern. */
async function write(name, writer) {
  const arena = SharedArena.attach(name, { cleanupIntervalMs: 5 })
  const [channel, pattern, below] = [arena.channel('c'), patterned(400 * KIB), seeded(writer)]
  tellParent('working')
  for (let index = 0; ; index++) {
    const [start, size] = [below(100 * KIB), below([50, 5 * KIB, 5 * KIB, 150 * KIB][below(4)])]
    const head = Buffer.from(Uint32Array.of(writer, index, start).buffer)
    const message = Buffer.concat([head, pattern.subarray(start, start + size)])
    try {
      if (index % 4 > 0) {
        await channel.send(message)
      } else {
        const reservation = arena.reserve(message.length + 100)
        await channel.sendHandle(reservation.commit(message.copy(reservation.bytes)))
      }
    } catch (error) {
      if (error.code === 'ERR_CLOSED') return
      assert.match(error.code, /ERR_OUT_OF_MEMORY|ERR_HANDLE_EXPIRED/)
    }
  }
}

async function read(name) {
  const arena = SharedArena.attach(name, { cleanupIntervalMs: 5 })
  const [pattern, lastIndexes] = [patterned(400 * KIB), new Map()]
  let verified = 0
  tellParent('working')
  for await (const handle of arena.channel('c').handles()) {
    const view = verified % 2 ? arena.view(handle) : undefined
    // A copy is checked after the acknowledgement, a view through it.
    const message = view?.bytes ?? arena.resolve(handle)
    arena.acknowledge(handle)
    if (message === undefined) continue
    const [writer, index, start] = [0, 4, 8].map((at) => message.readUInt32LE(at))
    assert(message.subarray(12).equals(pattern.subarray(start, start + handle.size - 12)), 'wrong bytes')
    assert(index > (lastIndexes.get(writer) ?? -1), 'out of order')
    lastIndexes.set(writer, index)
    view?.release()
    verified++
  }
  return verified
}

/** Two of these race to build, join and dismantle one arena. */
async function create(name) {
  const data = patterned(40 * KIB)
  tellParent('working')
  for (let index = 0; ; index++, await new Promise(setImmediate)) {
    try {
      const arena = SharedArena[index % 2 ? 'open' : 'create'](`${name}.made`, {
        chunkSize: 64 * KIB,
        ttlMs: 60_000,
      })
      for (const handle of [arena.append(data), arena.append(data)])
        assert(arena.resolve(handle).equals(data) && arena.acknowledge(handle))
      arena.close()
    } catch (error) {
      // Its rival has the name, or is stopped or starved halfway through building.
      assert.match(error.code, /ERR_EXISTS|ERR_TIMEOUT/)
    }
  }
}

function found(name, ttlMs) {
  const arena = SharedArena.create(name, { chunkSize: 128 * KIB, maxChunks: 64, ttlMs, decayMs: 10 })
  arena.channel('c', { capacity: 32 })
  tellParent('working')
  return linger(arena)
}

function hold(name) {
  const arena = SharedArena.attach(name)
  tellParent('working')
  return linger(arena)
}

test(`${FAULTS} kills and stops cause no hang, no wrong byte and no leak (seed ${SEED})`, async (t) => {
  t.timeout(60_000 + 1000 * FAULTS)
  const [name, below, counts] = [scratchName(t), seeded(SEED), { started: 0, kills: 0, stops: 0 }]
  t.teardown(() => SharedArena.remove(`${name}.made`))
  const start = async (role, argument = counts.started++) => {
    const child = inProcess(t, role, [name, argument])
    await child.hear()
    // Or they would starve the next one as it starts.
    setPriority(child.pid, 10)
    return child
  }
  const kill = async (child) => {
    await child.kill()
    t.is(await child.ended, 'SIGKILL', 'it had not failed by itself')
  }
  await kill(await start(found, TTL_MS))
  const roles = [write, write, read, read, create, create]
  const [steadyReader, ...children] = await Promise.all([read, ...roles].map((role) => start(role)))

  for (let fault = 0; fault < FAULTS; fault++, await sleep(below(20))) {
    const index = below(children.length)
    const child = children[index]
    if (below(2) === 0) {
      counts.kills++
      await kill(child)
      children[index] = await start(roles[index])
    } else {
      counts.stops++
      child.signal('SIGSTOP')
      setTimeout(() => child.signal('SIGCONT'), below(2 * TTL_MS))
    }
  }

  const [arena, lastMember] = [closing(t, SharedArena.attach(name)), await start(hold)]
  await Promise.all(children.splice(roles.indexOf(create)).map(kill))
  arena.channel('c').end()
  const [verified] = await Promise.all([steadyReader, ...children].map((child) => child.result()))
  t.log(
    `${counts.kills} kills, ${counts.stops} stops; the receiver that was left alone verified ${verified} messages`,
  )
  t.true(verified > FAULTS)
  await until(() => arena.chunks().length === 0)
  t.truthy(arena.append(Buffer.alloc(64 * 128 * KIB)), 'the whole limit is free again')
  arena.close()
  await kill(lastMember)
  t.true(SharedArena.list().some((listed) => listed.name === name))
  await bytekeel('gc', name)
  if (process.platform === 'linux') t.deepEqual([...filesOf(name), ...filesOf(`${name}.made`)], [])
})
