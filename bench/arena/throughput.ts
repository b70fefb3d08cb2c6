// Payload moved from one process to another, by every transport in turn.

import { Link } from './link'
import type { Context } from '../context'
import { median, printRates, printTable, sizeLabel, withSpread } from '../report'
import { figuresOf } from '../rust'
import { type TransportName, TRANSPORTS } from './transports'

const MIB = 2 ** 20

type Rates = Record<TransportName, number[]>

interface Targets {
  batchesToSocket: number
  messagesToChildSend: number
  reuseToSocket?: number
}

const TARGETS = new Map<number, Targets>([
  [64, { batchesToSocket: 1, messagesToChildSend: 15 }],
  [256, { batchesToSocket: 1.2, messagesToChildSend: 15, reuseToSocket: 0.5 }],
  [1024, { batchesToSocket: 1.5, messagesToChildSend: 5 }],
  [4096, { batchesToSocket: 2, messagesToChildSend: 5, reuseToSocket: 1 }],
  [65_536, { batchesToSocket: 2, messagesToChildSend: 3, reuseToSocket: 2.5 }],
  [MIB, { batchesToSocket: 2, messagesToChildSend: 3, reuseToSocket: 3 }],
  [8 * MIB, { batchesToSocket: 1.2, messagesToChildSend: 3, reuseToSocket: 3 }],
])

export async function throughput({ scorecard, rounds, folder }: Context): Promise<void> {
  const names = (Object.keys(TRANSPORTS) as TransportName[]).filter(
    (name: TransportName): boolean => name !== 'RedisArena',
  )
  const rows = ['GB/s', ...names, 'plain memcpy'].map((label: string): string[] => [label])
  for (const [size, targets] of TARGETS) {
    const rates = await measureAll(names, size, rounds, folder)
    const cells = names.map((name: TransportName): string =>
      rates[name].length ? withSpread(rates[name]) : 'not installed',
    )
    const column = [sizeLabel(size), ...cells, withSpread(memcpyLimit(size, rounds))]
    column.forEach((cell: string, row: number): number => rows[row].push(cell))

    const compare = (ours: TransportName, peer: TransportName, atLeast: number): void => {
      const work = `${sizeLabel(size)}: ${ours} / ${peer}`
      if (rates[peer].length > 0) scorecard.compare(work, rates[ours], rates[peer], { atLeast })
    }
    compare('batches', 'batching socket', targets.batchesToSocket)
    compare('messages', 'child.send', targets.messagesToChildSend)
    compare('messages', 'zeromq', 1)
    if (targets.reuseToSocket) compare('consume with reuse', 'batching socket', targets.reuseToSocket)
    if (size >= 65_536) compare('consume', 'batching socket', 1)
    if (size === 256) compare('consume', 'Redis Streams', 20)
    if (size >= MIB) compare('view', 'batching socket', 2)
  }
  printTable('Between two processes', rows)
}

export async function redisArena({ scorecard, rounds, folder }: Context): Promise<void> {
  const columns: Record<string, Rates> = {}
  for (const size of [256, 4096, 65_536]) {
    const rates = (columns[sizeLabel(size)] = await measureAll(
      ['RedisArena', 'Redis Streams'],
      size,
      rounds,
      folder,
    ))
    scorecard.compare(
      `${sizeLabel(size)}: RedisArena / Redis Streams`,
      rates.RedisArena,
      rates['Redis Streams'],
      { atLeast: 0.8 },
    )
  }
  printRates('Between two processes, through Redis', 'GB/s', columns)
}

async function measureAll(
  names: TransportName[],
  size: number,
  rounds: number,
  folder: string,
): Promise<Rates> {
  const rates = {} as Rates
  const links = new Map<TransportName, Link>()
  for (const name of names) {
    rates[name] = []
    const link = await Link.open(name, size, folder)
    if (link !== undefined) links.set(name, link)
  }
  for (const link of links.values()) await link.warmUp()
  for (let round = 0; round < rounds; round++) {
    for (const [name, link] of links) rates[name].push(await link.measure())
  }
  for (const link of links.values()) {
    await link.verify()
    await link.close()
  }
  return rates
}

/** The rounds of the ring size that does best. */
function memcpyLimit(size: number, rounds: number): number[] {
  const run = (ringBytes: number): number[] =>
    figuresOf('bytekeel-arena', 'memcpy_limit', [size, ringBytes, rounds])
  return [MIB, 4 * MIB, 16 * MIB, 64 * MIB]
    .filter((ringBytes: number): boolean => ringBytes >= 2 * size)
    .map(run)
    .reduce((best: number[], next: number[]): number[] => (median(next) > median(best) ? next : best))
}
