// The writers of one shared tree move money between accounts, and are killed and stopped at random moments.

import assert from 'node:assert/strict'
import fs from 'node:fs'

import test from 'ava'
import { PathTree } from 'bytekeel'

import { KIB, MIB, seeded, sleep, tellParent } from '../support/common.mjs'
import { inProcess } from '../support/processes.mjs'
import { scratchFolder } from '../support/scratch.mjs'
import { IS_LONG, SEED } from '../support/soak.mjs'

const FAULTS = IS_LONG ? 2000 : 40
const FAULTS_PER_FOLDER = 100
const [WRITERS, ACCOUNTS] = [4, 300]

/** Each transfer also counts itself in the tree. Once it has returned, that count is noted in a file. */
async function transfer(folder, notes, name, accounts) {
  const below = seeded(name)
  const [file, note] = [fs.openSync(`${notes}/${name}`, 'w'), new Float64Array(1)]
  tellParent('opening')
  const tree = PathTree.openSync(folder, {
    shared: true,
    cacheBytes: (1 + below(30)) * MIB,
    busyTimeoutMs: Infinity,
  })
  const add = (own, key, amount) => {
    const value = Buffer.alloc(below(100) > 0 ? 4 + below(4 * KIB) : 40 * KIB)
    value.writeInt32LE(own.get(key).readInt32LE() + amount)
    own.put(key, value)
  }
  for (; ; fs.writeSync(file, note, 0, note.byteLength, 0)) {
    tree.transaction((own) => {
      const amount = below(100)
      for (const sign of [1, -1]) add(own, `account/${below(accounts)}`, sign * amount)
      own.put(`count/${name}`, `${++note[0]}`)
    })
    const choice = below(300)
    // It is not awaited, so that writes go on beside it.
    if (choice === 0) tree.checkpoint().catch(() => process.exit(1))
    if (choice < 10) await tree.flush()
    if (choice === 10) {
      const snapshot = tree.snapshot()
      await sleep(below(20))
      const balances = [...snapshot.entries({ prefix: 'account/' })].map(([, value]) => value.readInt32LE())
      assert.deepEqual([balances.length, balances.reduce((sum, each) => sum + each)], [accounts, 0])
      snapshot.release()
    }
  }
}

/** Returns how many transfers had been noted. */
function check(tree, notes) {
  const balances = [...tree.entries({ prefix: 'account/' })].map(([, value]) => value.readInt32LE())
  assert.deepEqual([balances.length, balances.reduce((sum, each) => sum + each)], [ACCOUNTS, 0])
  return fs.readdirSync(notes).reduce((sum, name) => {
    const note = fs.readFileSync(`${notes}/${name}`)
    const [noted, stored] = [
      note.length > 0 ? note.readDoubleLE() : 0,
      Number(tree.get(`count/${name}`) ?? 0),
    ]
    assert([0, 1].includes(stored - noted), `writer ${name} has made ${noted} transfers, not ${stored}`)
    return sum + noted
  }, 0)
}

test(`${FAULTS} kills and stops of a shared tree's writers keep the total and every transfer (seed ${SEED})`, async (t) => {
  const [below, counts] = [seeded(t.title), { kills: 0, stops: 0, transfers: 0 }]
  let names = 10_000 * Number(SEED)
  while (counts.kills + counts.stops < FAULTS) {
    const [folder, notes] = [scratchFolder(t), scratchFolder(t)]
    const first = PathTree.openSync(folder)
    for (let account = 0; account < ACCOUNTS; account++) first.put(`account/${account}`, Buffer.alloc(4))
    first.closeSync()
    const start = async () => {
      const writer = inProcess(t, transfer, [folder, notes, names++, ACCOUNTS])
      return (await writer.hear(), writer)
    }
    const kill = async (writer) => t.is(await writer.kill(), 'SIGKILL', 'it had not failed by itself')
    const writers = await Promise.all(Array.from({ length: WRITERS }, start))
    for (let fault = 0; fault < Math.min(FAULTS, FAULTS_PER_FOLDER); fault++) {
      const victim = below(WRITERS)
      await sleep(below(10))
      if (below(3) === 0) {
        await kill(writers[victim])
        writers[victim] = await start()
        counts.kills++
      } else {
        writers[victim].signal('SIGSTOP')
        await sleep(below(30))
        writers[victim].signal('SIGCONT')
        counts.stops++
      }
    }
    // A hang would show here.
    const last = await PathTree.open(folder, { shared: true, busyTimeoutMs: 60_000 })
    last.put('last', '')
    await last.checkpoint()
    await last.close()
    await Promise.all(writers.map(kill))
    const tree = PathTree.openSync(folder, { shared: below(2) === 0 })
    counts.transfers += check(tree, notes)
    tree.closeSync()
    fs.rmSync(folder, { recursive: true })
  }
  t.log(counts)
  t.true(counts.transfers > 0)
})
