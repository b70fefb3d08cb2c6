// Memory while 100 GB pass through an arena, and after it has gone idle.

import assert from 'node:assert/strict'
import { setTimeout as sleep } from 'node:timers/promises'

import { SharedArena } from 'bytekeel'

import { Link } from './link'
import type { Context } from '../context'
import { figure, printTable } from '../report'

const MESSAGE_BYTES = 65_536
const STEP_GB = 20
const TOTAL_GB = 100

export async function memory({ folder }: Context): Promise<void> {
  const link = await Link.open('resolveInto', MESSAGE_BYTES, folder)
  assert(link !== undefined)
  const arenaBytes = (): number =>
    SharedArena.list().find(({ name }: { name: string }): boolean => name === link.address)?.bytes ?? 0
  const mib = (bytes: number): string => figure(bytes / 2 ** 20)
  const rows = [['MiB after', 'shared memory', 'producer resident', 'consumer resident']]
  const addRow = async (label: string): Promise<void> => {
    const own = [arenaBytes(), process.memoryUsage.rss()]
    // The consumer gives its figure as a round begins.
    await link.send(1)
    rows.push([label, ...[...own, link.consumerRssBytes].map(mib)])
  }

  for (let passed = STEP_GB; passed <= TOTAL_GB; passed += STEP_GB) {
    await link.send(Math.ceil((STEP_GB * 1e9) / MESSAGE_BYTES))
    await addRow(`${passed} GB`)
  }
  await sleep(6000)
  await addRow('6 s idle')
  await link.close()
  printTable('Memory, with 64 KiB messages', rows)
}
