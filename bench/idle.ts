// What a process costs while it has everything open, and nothing happens.

import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'

import { AppendLog, BlobStore, BStack, PathTree, SharedArena } from 'bytekeel'

import { end, run, serve, start } from './children'
import type { Context } from './context'
import { printRates } from './report'

const ROUND_MS = 2000

const WAITS: Record<string, (folder: string) => Promise<unknown>> = {
  'a receive': async (): Promise<unknown> => [arena().channel('c').receive()],
  'a subscription': async (): Promise<unknown> => [arena().topic('t').subscribe().next()],
  'all four stores, and two followers of the log': async (folder: string): Promise<unknown> => {
    const log = AppendLog.openSync(join(folder, 'log'))
    const [tree, blobs, stack] = [
      PathTree.openSync(join(folder, 'tree')),
      BlobStore.openSync(join(folder, 'blobs')),
      BStack.openSync(join(folder, 'stack')),
    ]
    tree.put('key', '')
    await Promise.all([
      log.append(Buffer.alloc(2 ** 16)),
      tree.checkpoint(),
      blobs.write('0'.repeat(32), ''),
      stack.push('x'),
    ])
    const follow = (each: AppendLog): unknown => each.follow({ from: log.stats().durableAddress }).next()
    return [tree, blobs, stack, ...[log, AppendLog.openSync(log.path, { readOnly: true })].map(follow)]
  },
}

export async function idle({ scorecard, rounds, folder }: Context): Promise<void> {
  const shares: Record<string, number[]> = {}
  for (const name of Object.keys(WAITS)) {
    const child = await start(__filename, name, folder)
    await run(child)
    shares[name] = []
    for (let round = 0; round < Math.min(rounds, 3); round++) shares[name].push(await run(child))
    await end(child)
    scorecard.limit(`waiting on ${name}, % of a core`, shares[name], 1)
  }
  printRates('An idle process', 'waiting on', { '% of a core': shares })
}

function arena(): SharedArena {
  const made = SharedArena.create(`bench${process.pid}`)
  made.append('x')
  return made
}

async function wait(name: string, folder: string): Promise<void> {
  const kept = await WAITS[name](folder)
  process.on('disconnect', (): unknown => kept && process.exit())
  serve(async (): Promise<number> => {
    const before = process.cpuUsage()
    await sleep(ROUND_MS)
    const { user, system } = process.cpuUsage(before)
    return (user + system) / (10 * ROUND_MS)
  })
}

if (require.main === module) void wait(process.argv[2], process.argv[3])
