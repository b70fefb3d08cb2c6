// A producer process: reads files straight into shared memory, and queues the handles.

import { once } from 'node:events'
import { closeSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'

import { BytekeelError, type Reservation } from 'bytekeel'

import { fill, openFile } from './folder'
import { attachOrExit, CHANNEL, HEADER_BYTES, partBytesFor, type Refusal, type Task } from './protocol'

const arena = attachOrExit(process.argv[2])
const channel = arena.channel(CHANNEL)
const partBytes = partBytesFor(arena)
let isFinished = false

async function sendFile(number: number, descriptor: number): Promise<void> {
  for (let isLast = false; !isLast;) {
    using room = await reserve(HEADER_BYTES + partBytes)
    const length = fill(room.bytes.subarray(HEADER_BYTES), descriptor)
    isLast = length < partBytes
    room.bytes.writeUInt32LE(number, 0)
    room.bytes.writeUInt32LE(Number(isLast), 4)
    await channel.sendHandle(room.commit(HEADER_BYTES + length))
  }
}

async function reserve(size: number): Promise<Reservation> {
  for (; ; await sleep(1)) {
    try {
      return arena.reserve(size)
    } catch (error) {
      // The arena is full until the consumer has caught up.
      if ((error as BytekeelError).code !== 'ERR_OUT_OF_MEMORY' || arena.stats().activeChunks === 0)
        throw error
    }
  }
}

async function main(): Promise<void> {
  const [tasks] = (await once(process, 'message')) as [Task[]]
  const refusals: Refusal[] = []
  for (const [number, path] of tasks) {
    let descriptor: number | undefined
    try {
      await sendFile(number, (descriptor = openFile(path)))
    } catch (error) {
      if (error instanceof BytekeelError && error.code === 'ERR_CLOSED') leave()
      if (error instanceof BytekeelError) throw error
      refusals.push([number, (error as NodeJS.ErrnoException).code])
    } finally {
      if (descriptor !== undefined) closeSync(descriptor)
    }
  }
  isFinished = true
  process.send?.(refusals, (): void => {})
}

/** Where the consumer has gone early, the next run reads the queued parts again. */
function leave(): never {
  if (!isFinished) arena.removeChannel(CHANNEL)
  process.exit()
}

// Ctrl-C reaches every process. Leaving in order, after the consumer, removes the arena.
process.on('SIGINT', (): void => {})
process.on('disconnect', leave)
void main()
