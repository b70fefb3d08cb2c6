// The same calls on our backend and on Redis must give the same answers and events. SEEDS sets how many seeded sequences.

import * as bullmq from 'bullmq'

import { play } from '../support/bullmq-script.mjs'
import { ourClasses } from '../support/bullmq.mjs'
import { scratchFolder } from '../support/scratch.mjs'
import { redisServer, redisTest } from '../support/servers.mjs'

const SEEDS = Number(process.env.SEEDS ?? 20)
/** These replace a scheduler whose job is not pending, which gives it a new offset. */
const RARE_SEEDS = [67, 80]

redisTest(`${SEEDS} sequences of 200 calls, and a scheduler whose next ids are taken`, async (t) => {
  t.timeout(30_000 * SEEDS)
  const [{ path }, folder, ours] = [await redisServer(t), scratchFolder(t), await ourClasses()]
  const onBoth = async (prefix, work) => [
    await work(bullmq, { connection: { path }, prefix }, frozenClock()),
    await work(ours, { connection: folder, prefix }, frozenClock()),
  ]
  const realNow = Date.now
  t.teardown(() => (Date.now = realNow))
  for (const seed of new Set([...Array(SEEDS).keys(), ...RARE_SEEDS])) {
    const [expected, actual] = await onBoth(`p${seed}`, (classes, options, clock) =>
      play(classes, options, seed, 200, clock),
    )
    const first = Math.max(
      0,
      expected.findIndex((step, index) => JSON.stringify(step) !== JSON.stringify(actual[index])),
    )
    t.deepEqual(actual[first], expected[first], `seed ${seed}`)
  }
  for (const taken of [32, 33]) {
    const [expected, actual] = await onBoth(`t${taken}`, (classes, options) =>
      scheduleAgain(classes, options, taken),
    )
    t.is(actual, expected)
    t.regex(actual, taken === 32 ? /^repeat:s:1700000032000$/ : /already have jobs/)
  }
})

function frozenClock() {
  let now = 1.7e12
  Date.now = () => now
  return { now: () => now, pass: (ms) => (now += ms) }
}

/** Runs a scheduler's first jobs early, removes it, and adds it again. */
async function scheduleAgain({ Queue, Worker }, options, taken) {
  const [queue, worker] = [new Queue('q', options), new Worker('q', null, options)]
  const schedule = () => queue.upsertJobScheduler('s', { every: 1000 })
  await schedule()
  for (let count = 0; count < taken; count++) {
    await queue.promoteJobs()
    await worker.getNextJob('t', { block: false })
  }
  await queue.removeJobScheduler('s')
  const answer = await schedule().then(
    ({ id }) => id,
    ({ message }) => message,
  )
  await Promise.all([queue.close(), worker.close(true)])
  return answer
}
