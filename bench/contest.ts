// Rounds in which each contestant works in a fresh folder.

import { execFileSync } from 'node:child_process'
import { mkdirSync, rmSync } from 'node:fs'
import { join } from 'node:path'

import type { IoOptions } from 'bytekeel'

import type { Context } from './context'

/** Returns its rate, having checked its results. */
export type Contestant = (folder: string) => Promise<number> | number
export type Rates = Record<string, number[]>

export const OURS: Record<string, IoOptions> = { bytekeel: {}, 'bytekeel, threads': { io: 'threads' } }

export const SHARED = 'bytekeel, shared'

export function onBothPaths(contestantFor: (options: IoOptions) => Contestant): Record<string, Contestant> {
  const entries = Object.entries(OURS)
  return Object.fromEntries(
    entries.map(([name, options]: [string, IoOptions]): [string, Contestant] => [
      name,
      contestantFor(options),
    ]),
  )
}

export async function contest(
  { rounds, folder }: Context,
  contestants: Record<string, Contestant>,
): Promise<Rates> {
  const rates: Rates = {}
  // The first round is the warm-up.
  for (let round = 0; round <= rounds; round++) {
    for (const [name, contestant] of Object.entries(contestants)) {
      const own = join(folder, 'contestant')
      mkdirSync(own)
      const rate = await contestant(own)
      if (round > 0) (rates[name] ??= []).push(rate)
      rmSync(own, { recursive: true })
      // So that the next does not pay for freeing these blocks.
      execFileSync('sync', ['-f', folder])
    }
  }
  return rates
}

export function compareThreads({ scorecard }: Context, work: string, rates: Rates): void {
  scorecard.compare(`${work}: threads / io_uring`, rates['bytekeel, threads'], rates.bytekeel, {
    atLeast: 0.8,
  })
}

export function compareShared({ scorecard }: Context, work: string, rates: Rates): void {
  scorecard.compare(`${work}: shared / not shared`, rates[SHARED], rates.bytekeel, { atLeast: 0.8 })
}

export async function perSecond(count: number, work: () => unknown): Promise<number> {
  const started = performance.now()
  await work()
  return (count / (performance.now() - started)) * 1e3
}

/** A line of printable characters, so that peers can take the same bytes. */
export function recordOf(size: number): Buffer {
  const record = Buffer.from(
    Array.from({ length: size }, (_: unknown, at: number): number => 33 + ((at * 7) % 94)),
  )
  return record.fill('\n', size - 1)
}

export function oneByOne(count: number, work: (index: number) => unknown): Promise<number> {
  return perSecond(count, (): void => {
    for (let index = 0; index < count; index++) work(index)
  })
}

export function sideBySide(
  callers: number,
  count: number,
  work: (index: number) => Promise<unknown>,
): Promise<number> {
  let next = 0
  const caller = async (): Promise<void> => {
    while (next < count) await work(next++)
  }
  return perSecond(count, (): Promise<unknown> => Promise.all(Array.from({ length: callers }, caller)))
}
