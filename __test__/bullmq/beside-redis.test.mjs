// The same seeded calls on our backend and on Redis must give the same answers and events. SEEDS sets how many sequences.

import * as bullmq from 'bullmq'

import { play } from '../support/bullmq-script.mjs'
import { ourClasses } from '../support/bullmq.mjs'
import { scratchFolder } from '../support/scratch.mjs'
import { redisServer, redisTest } from '../support/servers.mjs'

const SEEDS = Number(process.env.SEEDS ?? 20)

redisTest(`${SEEDS} sequences of 200 calls`, async (t) => {
  t.timeout(30_000 * SEEDS)
  const [{ path }, folder, ours] = [await redisServer(t), scratchFolder(t), await ourClasses()]
  const playOn = (classes, connection, seed) => {
    let now = 1.7e12
    const clock = { now: () => now, pass: (ms) => (now += ms) }
    Date.now = clock.now
    return play(classes, { connection, prefix: `p${seed}` }, seed, 200, clock)
  }
  const realNow = Date.now
  t.teardown(() => (Date.now = realNow))
  for (let seed = 0; seed < SEEDS; seed++) {
    const [expected, actual] = [await playOn(bullmq, { path }, seed), await playOn(ours, folder, seed)]
    const first = Math.max(
      0,
      expected.findIndex((step, index) => JSON.stringify(step) !== JSON.stringify(actual[index])),
    )
    t.deepEqual(actual[first], expected[first], `seed ${seed}`)
  }
})
