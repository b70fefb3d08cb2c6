// The writers of one shared log are killed and stopped at random moments, as they open it, put and commit.

import assert from 'node:assert/strict'
import fs from 'node:fs'

import test from 'ava'
import { AppendLog } from 'bytekeel'

import { KIB, MIB, seeded, sleep, tellParent } from '../support/common.mjs'
import { inProcess } from '../support/processes.mjs'
import { scratchFolder } from '../support/scratch.mjs'
import { IS_LONG, SEED } from '../support/soak.mjs'

const FAULTS = IS_LONG ? 2000 : 40
/** Bounds the disk, and the time of a check. */
const FAULTS_PER_FOLDER = 40
const WRITERS = 4

/** After each call that has returned, it notes how many records it has put, and the last one's address. */
async function write(folder, notes, name) {
  const below = seeded(name)
  const [file, note] = [fs.openSync(`${notes}/${name}`, 'w'), new Float64Array(2)]
  tellParent('opening')
  const log = AppendLog.openSync(folder, {
    shared: true,
    segmentSize: (1 + below(64)) * 64 * KIB,
    direct: below(4) > 0,
    busyTimeoutMs: Infinity,
  })
  const recordOf = (index) => {
    const record = Buffer.alloc(
      8 + (below(400) > 0 ? below(below(20) > 0 ? 300 : 20 * KIB) : below(6 * MIB)),
      name + index,
    )
    record.writeUInt32LE(name)
    record.writeUInt32LE(index, 4)
    return record
  }
  for (let count = 0; ; fs.writeSync(file, note, 0, note.byteLength, 0)) {
    const choice = below(20)
    if (choice === 0) note[1] = await log.append(recordOf(count++))
    else if (choice === 1) note[1] = log.putMany(Array.from({ length: 5 }, () => recordOf(count++))).at(-1)
    else note[1] = log.put(recordOf(count++))
    if (choice === 2) log.flushSync()
    note[0] = count
  }
}

/** Returns how many records had been noted. */
function check(folder, notes, options) {
  const [log, addresses] = [AppendLog.openSync(folder, options), {}]
  for (const { data, address } of log.records()) {
    const [name, index] = [data.readUInt32LE(), data.readUInt32LE(4)]
    assert.equal((addresses[name] ??= []).push(address) - 1, index, `the run of writer ${name} is broken`)
    assert(data.subarray(8).equals(Buffer.alloc(data.length - 8, name + index)))
  }
  log.closeSync()
  return fs.readdirSync(notes).reduce((sum, name) => {
    const note = fs.readFileSync(`${notes}/${name}`)
    const [count, address] = note.length > 0 ? [note.readDoubleLE(), note.readDoubleLE(8)] : [0]
    assert.equal(
      addresses[name]?.[count - 1],
      address,
      `writer ${name} has lost some of its ${count} records`,
    )
    return sum + count
  }, 0)
}

test(`${FAULTS} kills and stops of a shared log's writers lose no record that was put (seed ${SEED})`, async (t) => {
  const [below, counts] = [seeded(t.title), { kills: 0, stops: 0, records: 0 }]
  let names = 1000 * Number(SEED)
  while (counts.kills + counts.stops < FAULTS) {
    const [folder, notes] = [scratchFolder(t), scratchFolder(t)]
    const start = async () => {
      const writer = inProcess(t, write, [folder, notes, names++])
      return (await writer.hear(), writer)
    }
    const kill = async (writer) => t.is(await writer.kill(), 'SIGKILL', 'it had not failed by itself')
    const writers = await Promise.all(Array.from({ length: WRITERS }, start))
    for (let fault = 0; fault < FAULTS_PER_FOLDER; fault++) {
      const victim = below(WRITERS)
      await sleep(below(10))
      if (below(2) === 0) {
        await kill(writers[victim])
        // The others rest meanwhile, so that the log stays small.
        for (const writer of writers) writer.signal('SIGSTOP')
        const fresh = await start()
        for (const writer of writers) writer.signal('SIGCONT')
        writers[victim] = fresh
        counts.kills++
      } else {
        writers[victim].signal('SIGSTOP')
        await sleep(below(20))
        writers[victim].signal('SIGCONT')
        counts.stops++
      }
    }
    // A hang would show here.
    const last = await AppendLog.open(folder, { shared: true, busyTimeoutMs: 60_000 })
    await last.flush()
    if (below(2) === 0) await last.close()
    await Promise.all(writers.map(kill))
    await last.close()
    counts.records += check(folder, notes, { shared: below(2) === 0 })
    fs.rmSync(folder, { recursive: true })
  }
  t.log(counts)
  t.true(counts.records > 0)
})
