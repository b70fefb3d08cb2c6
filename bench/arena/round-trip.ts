// A small message to another process and back, one at a time.

import assert from 'node:assert/strict'
import { execFileSync, spawn, spawnSync } from 'node:child_process'
import { once } from 'node:events'

import { SharedArena } from 'bytekeel'

import { startChild, stopChild } from './child'
import type { Context } from '../context'
import { messageOf } from './payload'
import { printRates } from '../report'

type Times = Record<'channel' | 'child.send', number[]>

const ROUND_MS = 300
const BUSY_LOOP = 'for (const { ppid } = process; process.ppid === ppid; ) for (let n = 1e8; n--; );'

export async function roundTrip({ scorecard, rounds }: Context): Promise<void> {
  const columns: Record<string, Times> = {}
  const measure = (where: string, times: Times, atMost: number): void => {
    columns[where] = times
    scorecard.compare(
      `round trip, ${where}: channel / child.send, time`,
      times.channel,
      times['child.send'],
      {
        atMost,
      },
    )
  }
  measure('free cores', await timeTrips(rounds), 0.2)
  if (spawnSync('taskset', ['--version']).status === 0) {
    measure('one core beside a busy process', await onOneBusyCore((): Promise<Times> => timeTrips(rounds)), 1)
  }
  printRates('Round trip of 64 B', 'µs', columns)
}

/** The processes that the work starts inherit the core. */
async function onOneBusyCore(work: () => Promise<Times>): Promise<Times> {
  const pin = (...cores: string[]): string =>
    execFileSync('taskset', ['-a', '-c', '-p', ...cores, String(process.pid)], { encoding: 'utf8' })
  const allCores = pin().split('\n')[0].split(': ')[1]
  pin(String(parseInt(allCores)))
  const busy = spawn(process.execPath, ['-e', BUSY_LOOP], { stdio: 'ignore' })
  try {
    return await work()
  } finally {
    busy.kill()
    await once(busy, 'exit')
    pin(allCores)
  }
}

async function timeTrips(rounds: number): Promise<Times> {
  const name = `bk${process.pid}r`
  using arena = SharedArena.create(name)
  const child = await startChild('echo.js', name)
  const requests = arena.channel('requests')
  const replies = arena.channel('replies').messages()
  let onReply: (reply: Buffer) => void
  child.on('message', (reply: Buffer): void => onReply(reply))

  const byChannel = async (message: Buffer): Promise<Buffer> => {
    await requests.send(message)
    return (await replies.next()).value as Buffer
  }
  const byChildSend = (message: Buffer): Promise<Buffer> =>
    new Promise((resolve: (reply: Buffer) => void): void => {
      onReply = resolve
      child.send(message)
    })

  const [ours, peer]: number[][] = [[], []]
  for (let round = 0; round <= rounds; round++) {
    ours.push(await microsecondsPerTrip(byChannel))
    peer.push(await microsecondsPerTrip(byChildSend))
  }
  // The first round was the warm-up.
  ours.shift()
  peer.shift()
  await stopChild(child)
  return { channel: ours, 'child.send': peer }
}

async function microsecondsPerTrip(exchange: (message: Buffer) => Promise<Buffer>): Promise<number> {
  const message = messageOf(64, 0)
  const started = performance.now()
  let trips = 0
  for (; trips % 64 !== 0 || performance.now() < started + ROUND_MS; trips++) {
    message.writeUInt32LE(trips)
    assert((await exchange(message)).equals(message))
  }
  return ((performance.now() - started) * 1e3) / trips
}
