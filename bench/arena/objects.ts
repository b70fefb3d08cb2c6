// Small objects to another process, one at a time.

import { type ChildProcess, fork, type SerializationType } from 'node:child_process'
import { once } from 'node:events'
import { join } from 'node:path'

import { SharedArena } from 'bytekeel'

import { stopChild } from './child'
import { perSecond } from '../contest'
import type { Context } from '../context'
import { printRates } from '../report'
import { sendToChild } from './transports/child-send'

/** About 200 bytes as JSON. */
export interface Job {
  id: number
  task: string
  user: { name: string; email: string }
  path: string
  widths: number[]
  isUrgent: boolean
}

type Send = (count: number, child: ChildProcess) => Promise<void>

const COUNT = 100_000
const byChildSend: Send = (count: number, child: ChildProcess): Promise<void> =>
  sendToChild(count, jobOf, child)

export async function objects({ scorecard, rounds }: Context): Promise<void> {
  const name = `bk${process.pid}o`
  using arena = SharedArena.create(name)
  const channel = arena.channel<Job>('jobs', { valueEncoding: 'json' })
  const byChannel: Send = async (count: number): Promise<void> => {
    for (let id = 0; id < count; id++) await channel.send(jobOf(id))
  }
  const start = (serialization: SerializationType, ...args: string[]): ChildProcess =>
    fork(join(__dirname, 'object-consumer.js'), [`${COUNT}`, ...args], { serialization })
  const contestants: [string, Send, ChildProcess][] = [
    ['channel', byChannel, start('json', name)],
    ['child.send', byChildSend, start('json')],
    ['child.send, advanced', byChildSend, start('advanced')],
  ]
  const rates: Record<string, number[]> = {}
  // The first round is the warm-up.
  for (let round = 0; round <= rounds; round++) {
    for (const [label, send, child] of contestants) {
      const rate = await perSecond(COUNT, (): unknown =>
        Promise.all([once(child, 'message'), send(COUNT, child)]),
      )
      if (round > 0) (rates[label] ??= []).push(rate / 1e3)
    }
  }
  for (const [, , child] of contestants) await stopChild(child)
  const faster = rates['child.send'].map((rate: number, round: number): number =>
    Math.max(rate, rates['child.send, advanced'][round]),
  )
  scorecard.compare('objects of 200 B: channel / child.send', rates.channel, faster, { atLeast: 5 })
  printRates('Objects of 200 B', 'thousands a second', { 'one at a time': rates })
}

function jobOf(id: number): Job {
  return {
    id,
    task: 'resize-picture',
    user: { name: 'account-0042', email: 'account-0042@example.com' },
    path: '/uploads/2026/12/31/9f86d081884c7d659a2feaa.jpeg',
    widths: [160, 640, 1280],
    isUrgent: false,
  }
}
