// Each store's writer is killed at random moments: mostly at work, and now and then as it creates or recovers.

import fs from 'node:fs'

import test from 'ava'

import { block, lastConfirmed, seeded } from '../support/common.mjs'
import { inProcess } from '../support/processes.mjs'
import { scratchFolder } from '../support/scratch.mjs'
import { IS_LONG, SEED } from '../support/soak.mjs'
import { WORKLOADS } from '../support/workloads.mjs'

const KILLS = IS_LONG ? 1000 : 10
/** Bounds the disk, and the time of a check. */
const KILLS_PER_FOLDER = 25
const IO_PATHS = [{ io: 'auto' }, { io: 'threads' }]

for (const [kind, { write, open, check }] of Object.entries(WORKLOADS)) {
  // The stack has one I/O path, and two orders of syncs.
  for (const options of kind === 'stack' ? [{ atomicPush: true }, { atomicPush: false }] : IO_PATHS) {
    test.serial(
      `${KILLS} kills of a ${kind} lose nothing confirmed, ${JSON.stringify(options)} (seed ${SEED})`,
      async (t) => {
        const below = seeded(t.title)
        let confirmations = 0
        for (let kills = 0; kills < KILLS;) {
          const [folder, known] = [scratchFolder(t), {}]
          let reached = 0
          do {
            const [writer, isEarly] = [inProcess(t, write, [folder, options, known]), below(5) === 0]
            await writer.hear()
            if (!isEarly) await writer.hear()
            block(below(isEarly ? 8000 : 50_000) / 1000)
            await writer.kill()
            t.is(await writer.ended, 'SIGKILL', 'it had not failed by itself')
            // Mostly a reader, which leaves the recovery to the next writer.
            const store = open(folder, { readOnly: lastConfirmed(folder) > 0 && below(4) > 0 })
            const least = Math.max(lastConfirmed(folder), kind === 'stack' ? 0 : reached)
            t.true((reached = check(store, known)) >= least, `after kill ${kills}`)
            store.closeSync()
          } while (++kills % KILLS_PER_FOLDER > 0 && kills < KILLS)
          confirmations += lastConfirmed(folder)
          fs.rmSync(folder, { recursive: true })
        }
        t.log(`${confirmations} records, pushes or rounds were confirmed`)
        t.true(confirmations > 0)
      },
    )
  }
}
