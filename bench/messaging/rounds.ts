// Contestants that stay open, and take turns at rounds of about equal length.

import type { Rates } from '../contest'

export interface Entrant {
  /** Does so much work, and checks its results. */
  run(count: number): Promise<unknown>
  close(): Promise<unknown>
}

const ROUND_SECONDS = 0.25

/** Each one's count a second, round by round. */
export async function takeTurns(
  rounds: number,
  openers: Record<string, () => Promise<Entrant>>,
): Promise<Rates> {
  const entrants: [name: string, entrant: Entrant, count: number][] = []
  for (const [name, open] of Object.entries(openers)) {
    const entrant = await open()
    entrants.push([name, entrant, await warmUp(entrant)])
  }
  const rates: Rates = {}
  for (let round = 0; round < rounds; round++) {
    for (const [name, entrant, count] of entrants)
      (rates[name] ??= []).push(count / (await secondsFor(entrant, count)))
  }
  for (const [, entrant] of entrants) await entrant.close()
  return rates
}

/** Returns the count that makes a round. */
async function warmUp(entrant: Entrant): Promise<number> {
  let count = 16
  for (let fullRounds = 0; fullRounds < 3;) {
    const seconds = await secondsFor(entrant, count)
    if (seconds > ROUND_SECONDS / 2) fullRounds++
    count = Math.max(16, Math.round(count * Math.min(4, ROUND_SECONDS / seconds)))
  }
  return count
}

async function secondsFor(entrant: Entrant, count: number): Promise<number> {
  const started = performance.now()
  await entrant.run(count)
  return (performance.now() - started) / 1e3
}
