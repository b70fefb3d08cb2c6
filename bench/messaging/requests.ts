// A task and its result, with one worker. The worker answers with the bytes that it was given.

import assert from 'node:assert/strict'
import { join } from 'node:path'

import { SharedArena } from 'bytekeel'
import { Piscina } from 'piscina'

import { end, serve, start } from '../children'
import { type Rates, recordOf, sideBySide } from '../contest'
import type { Context } from '../context'
import { printRates, sizeLabel } from '../report'
import { type Entrant, takeTurns } from './rounds'

type Ask = (task: Buffer) => Promise<Uint8Array>

export async function requests({ scorecard, rounds }: Context): Promise<void> {
  const columns: Record<string, Rates> = {}
  for (const [size, callers, atLeast] of [
    [256, 1, 8],
    [256, 64, 4],
    [2 ** 20, 8, 3],
  ]) {
    const work = `${sizeLabel(size)}, ${callers === 1 ? 'one caller' : `${callers} callers`}`
    const rates = (columns[work] = await takeTurns(rounds, {
      request: (): Promise<Entrant> => ours(size, callers),
      piscina: async (): Promise<Entrant> => piscina(size, callers),
    }))
    scorecard.compare(`${work}: request / piscina`, rates.request, rates.piscina, { atLeast })
  }
  printRates('A task and its result', 'calls a second', columns)
}

async function ours(size: number, callers: number): Promise<Entrant> {
  const arena = SharedArena.create(`bench${process.pid}`)
  const [channel, server] = [arena.channel('tasks'), await start(__filename, `${arena.name}`)]
  const close = async (): Promise<void> => (channel.end(), await end(server), arena.close())
  return { run: asking((task: Buffer): Promise<Buffer> => channel.request(task), size, callers), close }
}

function piscina(size: number, callers: number): Entrant {
  const filename = join(__dirname, 'piscina-worker.js')
  const pool = new Piscina({ filename, minThreads: 1, maxThreads: 1, concurrentTasksPerWorker: 64 })
  return {
    run: asking((task: Buffer): Promise<Uint8Array> => pool.run(task), size, callers),
    close: (): Promise<void> => pool.destroy(),
  }
}

function asking(ask: Ask, size: number, callers: number): Entrant['run'] {
  // Not from Node's pool, since piscina would copy the whole of that.
  const task = Buffer.alloc(size, recordOf(size))
  const check = (result: Uint8Array): void =>
    assert(result.length === size && result[size - 2] === task[size - 2])
  return (count: number): Promise<number> =>
    sideBySide(callers, count, async (): Promise<void> => check(await ask(task)))
}

if (require.main === module) {
  void SharedArena.attach(process.argv[2])
    .channel('tasks')
    .serve((task: Buffer): Buffer => task, { concurrency: 64, reuse: true })
  serve(async (): Promise<void> => {})
}
