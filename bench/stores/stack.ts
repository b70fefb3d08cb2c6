// Pushes and gets of 256 B, beside the same system calls made through fs.

import assert from 'node:assert/strict'
import { closeSync, fdatasyncSync, openSync, readFileSync, readSync, writeFileSync, writeSync } from 'node:fs'
import { join } from 'node:path'

import { BStack } from 'bytekeel'

import { contest, oneByOne, recordOf, sideBySide } from '../contest'
import type { Context } from '../context'
import { printTable, withSpread } from '../report'

const DATA = recordOf(256)
const HEADER_BYTES = 16
const PUSHES = 1500
const GETS = 200_000
const STORED = 4096

export async function stack(context: Context): Promise<void> {
  const rates = await contest(context, {
    'pushSync, one sync': pushOneByOne,
    'fs: two writes and a sync': pushByFs,
    'push, 64 callers, atomic': pushSideBySide,
    get: getByStack,
    'fs.readSync into a new Buffer': getByFs,
  })
  const rows = Object.entries(rates).map(([name, samples]: [string, number[]]): string[] => [
    name,
    withSpread(samples),
  ])
  printTable('Stack, 256 B', [['work', 'a second'], ...rows])
  const [pushSync, byFs, together, get, readByFs] = Object.values(rates)
  context.scorecard.compare('pushSync / fs', pushSync, byFs, { atLeast: 0.9 })
  context.scorecard.compare('64 callers of push / fs, one by one', together, byFs, { atLeast: 15 })
  context.scorecard.compare('get / fs.readSync', get, readByFs, { atLeast: 1 })
}

async function pushOneByOne(folder: string): Promise<number> {
  using bytes = BStack.openSync(join(folder, 'stack'), { atomicPush: false })
  return checked(folder, PUSHES, await oneByOne(PUSHES, (): number => bytes.pushSync(DATA)))
}

async function pushSideBySide(folder: string): Promise<number> {
  using bytes = BStack.openSync(join(folder, 'stack'))
  const count = 32 * PUSHES
  return checked(folder, count, await sideBySide(64, count, (): Promise<number> => bytes.push(DATA)))
}

async function pushByFs(folder: string): Promise<number> {
  const [fd, length] = [openSync(join(folder, 'stack'), 'w'), Buffer.alloc(8)]
  const rate = await oneByOne(PUSHES, (index: number): void => {
    writeSync(fd, DATA, 0, DATA.length, HEADER_BYTES + index * DATA.length)
    length.writeUInt32LE((index + 1) * DATA.length)
    writeSync(fd, length, 0, length.length, 8)
    fdatasyncSync(fd)
  })
  closeSync(fd)
  return checked(folder, PUSHES, rate)
}

async function getByStack(folder: string): Promise<number> {
  using bytes = BStack.openSync(join(folder, 'stack'))
  bytes.pushSync(Buffer.alloc(STORED * DATA.length, DATA))
  return await getting((start: number): Buffer => bytes.get(start, start + DATA.length))
}

async function getByFs(folder: string): Promise<number> {
  writeFileSync(join(folder, 'stack'), Buffer.alloc(STORED * DATA.length, DATA), { flush: true })
  const fd = openSync(join(folder, 'stack'), 'r')
  const rate = await getting((start: number): Buffer => {
    const bytes = Buffer.allocUnsafe(DATA.length)
    readSync(fd, bytes, 0, bytes.length, start)
    return bytes
  })
  closeSync(fd)
  return rate
}

function getting(get: (start: number) => Buffer): Promise<number> {
  return oneByOne(GETS, (index: number): void =>
    assert(get(((index * 997) % STORED) * DATA.length)[254] === DATA[254]),
  )
}

function checked(folder: string, count: number, rate: number): number {
  assert(
    readFileSync(join(folder, 'stack'))
      .subarray(HEADER_BYTES)
      .equals(Buffer.alloc(count * DATA.length, DATA)),
  )
  return rate
}
