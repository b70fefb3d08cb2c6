// The consumer: starts the producers, and moves the parts that they queue into the archive.

import { fork } from 'node:child_process'
import { once } from 'node:events'
import { join } from 'node:path'

import type { SharedArena } from 'bytekeel'

import type { Archive } from './archive'
import type { File, Folder } from './folder'
import { CHANNEL, HEADER_BYTES, type Refusal, type Task } from './protocol'
import { count, fail, showProgress } from './terminal'

const PRODUCERS = 2
/** A kill costs no more work than this. */
const COMMIT_INTERVAL_MS = 50

interface Totals {
  files: number
  bytes: number
}

export async function consume(
  arena: SharedArena,
  folder: Folder,
  files: File[],
  archive: Archive,
): Promise<Totals> {
  const channel = arena.channel(CHANNEL, { capacity: 256 })
  const tasks = files.map(({ path }: File, number: number): Task => [number, path])
  const shareOf = (producer: number): Task[] =>
    tasks.filter(([number]: Task): boolean => number % PRODUCERS === producer)
  const refusals = Promise.all(
    Array.from({ length: PRODUCERS }, (_: unknown, producer: number): Promise<Refusal[]> =>
      produce(arena, shareOf(producer)),
    ),
  )
  void refusals.then((): void => channel.end())

  const [totals, unfinished] = [{ files: 0, bytes: 0 }, new Map<number, number[]>()]
  let committedAt = performance.now()
  const archivePart = async (part: Buffer): Promise<void> => {
    const [number, isLast] = [part.readUInt32LE(0), part.readUInt32LE(4)]
    const addresses = unfinished.get(number) ?? []
    addresses.push(archive.contents.put(part.subarray(HEADER_BYTES)))
    totals.bytes += part.length - HEADER_BYTES
    unfinished.set(number, addresses)
    if (isLast) {
      archive.add(files[number], addresses)
      unfinished.delete(number)
      totals.files++
    }
    if (performance.now() - committedAt < COMMIT_INTERVAL_MS) return
    await archive.commit()
    committedAt = performance.now()
    showProgress(`Archiving: ${count(totals.files)} of ${count(files.length)} files`)
  }
  // A part fails only when the disk does. That ends the run, and the next one resumes.
  await channel.consume(archivePart, { reuse: true, maxAttempts: 1, onDead: rethrow })
  await archive.commit()
  for (const [number, code] of (await refusals).flat()) folder.skip(files[number].path, code)
  return totals
}

function rethrow(_part: Buffer, { error }: { error?: unknown }): never {
  throw error
}

async function produce(arena: SharedArena, tasks: Task[]): Promise<Refusal[]> {
  const producer = fork(join(__dirname, 'producer.js'), [String(arena.name)], { serialization: 'advanced' })
  producer.on('exit', (code: number | null, signal: string | null): void => {
    if (code !== 0) fail(`A producer ended with ${signal ?? code}. Run it again to resume.`, 1)
  })
  producer.send(tasks)
  const [refusals] = (await once(producer, 'message')) as [Refusal[]]
  producer.disconnect()
  await once(producer, 'exit')
  return refusals
}
