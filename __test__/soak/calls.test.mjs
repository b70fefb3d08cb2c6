// Random calls, and workers that are terminated in the middle of them. Nothing may crash, and nothing may leak.

import assert from 'node:assert/strict'
import fs from 'node:fs'

import { resourcesInUse, seeded, sleep, tellParent, until } from '../support/common.mjs'
import { inProcess, linuxTest } from '../support/processes.mjs'
import { bytekeel } from '../support/programs.mjs'
import { scratchFolder, scratchName } from '../support/scratch.mjs'
import { IS_LONG, SEED } from '../support/soak.mjs'

const [CALLS, WORKERS] = IS_LONG ? [500_000, 500] : [10_000, 20]
const CALLS_PER_ROUND = 2000

/** Runs `round` again and again in one process, each time in an empty folder. Returns the sum of its counts. */
async function withoutLeaks(t, rounds, round, ...args) {
  const host = async (folder, rounds, source, args) => {
    // oxlint-disable-next-line no-eval -- it has to see the same scope as this function
    const run = eval(source)
    const [totals, samples] = [{}, []]
    const mappings = () => fs.readFileSync('/proc/self/maps', 'utf8').split('\n').length
    // Node starts its pool of threads, and opens a few descriptors for good, when it first needs them.
    process.chdir(folder)
    fs.watch('.').close()
    await run(-1, ...args)
    await sleep(500).then(() => globalThis.gc())
    const before = { ...resourcesInUse(), sharedMappings: 0 }
    for (let index = 0; index < rounds; index++) {
      process.chdir(fs.mkdtempSync(`${folder}/`))
      for (const [what, count] of Object.entries(await run(index, ...args)))
        totals[what] = (totals[what] ?? 0) + count
      const isClean = () =>
        globalThis.gc() ?? Object.entries(resourcesInUse()).every(([what, count]) => count <= before[what])
      await until(isClean).catch(() => assert.deepEqual(resourcesInUse(), before))
      samples.push(mappings())
      fs.rmSync(process.cwd(), { recursive: true })
    }
    return { ...totals, mappingsGained: samples.at(-1) - samples[rounds >> 1] }
  }
  const name = scratchName(t)
  t.teardown(() => bytekeel('gc', `${name}.`))
  const totals = await inProcess(t, host, [scratchFolder(t), rounds, String(round), [name, SEED, ...args]], {
    flags: ['--expose-gc'],
  }).result()
  t.log(JSON.stringify(totals))
  // V8's heap and the allocator's come and go.
  t.true(totals.mappingsGained < 300)
  t.like(JSON.parse((await bytekeel('gc', '--json', `${name}.`)).stdout), { removed: [] })
  return totals
}

linuxTest(
  `${CALLS} random calls, with wrong, closed, detached and forged arguments (seed ${SEED})`,
  async (t) => {
    const round = async (index, name, seed, calls) => {
      const monkey = new (await import('./monkey.mjs')).Monkey(name, `${seed} ${index}`)
      await monkey.run(calls)
      await monkey.closeAll()
      return monkey.outcomes
    }
    const outcomes = await withoutLeaks(t, CALLS / CALLS_PER_ROUND, round, CALLS_PER_ROUND)
    t.true(outcomes.returned > CALLS / 4 && outcomes.ERR_CLOSED > 0 && outcomes.ERR_INVALID_ARG_TYPE > 0)
  },
)

linuxTest(`${WORKERS} workers terminated mid-call (seed ${SEED})`, async (t) => {
  const work = async (name, seed) => {
    const monkey = new (await import('./monkey.mjs')).Monkey(name, seed)
    await monkey.run(100)
    tellParent('busy')
    await monkey.run(1e6)
  }
  const round = async (index, name, seed, source) => {
    const [{ Worker }, { once }] = await Promise.all([import('node:worker_threads'), import('node:events')])
    const below = seeded(`${seed} ${index}`)
    const terminateOne = async (place) => {
      const worker = new Worker(process.argv[1], {
        workerData: { source, args: [name, `${seed} ${index} ${place}`] },
      })
      await once(worker, 'message')
      await sleep(below(40))
      await worker.terminate()
    }
    // Two at once, so that they share engines and arenas.
    await Promise.all([0, 1].map(terminateOne))
    return { workers: 2 }
  }
  t.like(await withoutLeaks(t, WORKERS / 2, round, String(work)), { workers: WORKERS })
})
