// A task and its result, with one worker.

import assert from 'node:assert/strict'
import { join } from 'node:path'

import { SharedArena } from 'bytekeel'
import { Piscina } from 'piscina'

import { end, serve, start } from '../children'
import { type Rates, recordOf, sideBySide } from '../contest'
import type { Context } from '../context'
import { printRates, sizeLabel } from '../report'
import { type Entrant, takeTurns } from './rounds'
import work from './task'

type Ask = (task: Buffer) => Promise<Uint8Array>

const MIB = 2 ** 20

export async function requests({ scorecard, rounds }: Context): Promise<void> {
  const columns: Record<string, Rates> = {}
  for (const [size, resultSize, callers, atLeast] of [
    [256, 256, 1, 8],
    [256, 256, 64, 4],
    [MIB, 256, 8, 3],
    [MIB, MIB, 8, 3],
  ]) {
    const label = `${sizeLabel(size)} for ${sizeLabel(resultSize)}, ${callers} at once`
    const runWith = (ask: Ask): Entrant['run'] => asking(ask, size, resultSize, callers)
    const rates = (columns[label] = await takeTurns(rounds, {
      request: (): Promise<Entrant> => ours(runWith),
      piscina: async (): Promise<Entrant> => piscina(runWith),
    }))
    scorecard.compare(`${label}: request / piscina`, rates.request, rates.piscina, { atLeast })
  }
  printRates('A task and its result', 'calls a second', columns)
}

async function ours(runWith: (ask: Ask) => Entrant['run']): Promise<Entrant> {
  const arena = SharedArena.create(`bench${process.pid}`)
  const [channel, server] = [arena.channel('tasks'), await start(__filename, `${arena.name}`)]
  const close = async (): Promise<void> => (channel.end(), await end(server), arena.close())
  return { run: runWith((task: Buffer): Promise<Buffer> => channel.request(task)), close }
}

function piscina(runWith: (ask: Ask) => Entrant['run']): Entrant {
  const filename = join(__dirname, 'task.js')
  const pool = new Piscina({ filename, minThreads: 1, maxThreads: 1, concurrentTasksPerWorker: 64 })
  return {
    run: runWith((task: Buffer): Promise<Uint8Array> => pool.run(task)),
    close: (): Promise<void> => pool.destroy(),
  }
}

function asking(ask: Ask, size: number, resultSize: number, callers: number): Entrant['run'] {
  // Not from Node's pool, since piscina would copy the whole of that.
  const task = Buffer.alloc(size, recordOf(size)).fill(Number(resultSize === size), 0, 1)
  const check = (result: Uint8Array): void =>
    assert(result.length === resultSize && result.at(-2) === task.at(-2))
  return (count: number): Promise<number> =>
    sideBySide(callers, count, async (): Promise<void> => check(await ask(task)))
}

if (require.main === module) {
  void SharedArena.attach(process.argv[2]).channel('tasks').serve(work, { concurrency: 64, reuse: true })
  serve(async (): Promise<void> => {})
}
