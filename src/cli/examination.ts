// The checks behind `doctor`. Each tries the real thing.

import { mkdtempSync, rmSync, statfsSync } from 'node:fs'
import { totalmem } from 'node:os'
import { join } from 'node:path'

import type { ArenaSurvey, CacheSurvey, Listing } from '../../generated/binding'
import { SharedArena } from '../arena/shared-arena'
import type { IoStats } from '../files/options'
import { AppendLog } from '../log/append-log'
import type { LogOptions } from '../log/options'
import type { BytekeelError } from '../runtime/errors'
import { findBinary } from '../runtime/load-addon'
import { native } from '../runtime/native'
import { sizeOf } from './output'
import { withState } from './regions'

export interface Finding {
  check: string
  /** A warning means that it works, but not at its best. */
  status: 'ok' | 'warning' | 'failed'
  found: string
  advice?: string
}

type Diagnosis = Omit<Finding, 'check'>

/** With less shared memory than this, an arena's default chunks are made smaller. */
const AMPLE_SHARED_BYTES = 256 * 2 ** 20
const WITH_HEADROOM = 1.5
const VOLATILE_FILE_SYSTEMS = new Set([0x0102_1994, 0x8584_58f6])
const OVERLAY_FILE_SYSTEM = 0x794c_7630
const MORE_SHARED_MEMORY =
  "raise Docker's --shm-size, or in Kubernetes mount an emptyDir with medium Memory on /dev/shm"

export function examineMachine(folder: string): Finding[] {
  const findings: Finding[] = [
    { check: 'binary', status: 'ok', found: findBinary() },
    attempt(
      'shared memory',
      `mount a writable tmpfs on /dev/shm, run 'bytekeel gc', or ${MORE_SHARED_MEMORY}`,
      (): Diagnosis => sharedMemory(),
    ),
  ]
  if (process.platform === 'linux' && findings[1].status !== 'failed')
    findings.push(attempt('memory limits', '', memoryLimits))
  const write = (options: LogOptions): IoStats => writeScratchLog(folder, options)
  const writing = attempt(
    'folder',
    'name a folder that exists, that this user may write to, and that has room',
    (): Diagnosis => {
      write({ io: 'threads' })
      return fileSystem(folder)
    },
  )
  if (writing.status === 'failed') return [...findings, writing]
  return [
    ...findings,
    writing,
    attempt('io_uring', '', (): Diagnosis => uring(write)),
    attempt('direct I/O', '', (): Diagnosis => direct(write)),
  ]
}

function attempt(check: string, advice: string, judge: () => Diagnosis): Finding {
  try {
    return { check, ...judge() }
  } catch (error) {
    return { check, status: 'failed', found: (error as Error).message, ...(advice && { advice }) }
  }
}

function sharedMemory(): Diagnosis {
  using arena = SharedArena.create(`bkd${crypto.randomUUID().slice(0, 8)}`, { chunkSize: 2 ** 16 })
  arena.append('doctor')
  arena.close()
  if (process.platform !== 'linux') return { status: 'ok', found: 'works' }
  const { blocks, bavail, bsize } = statfsSync('/dev/shm')
  if (blocks === 0) return { status: 'ok', found: '/dev/shm has no limit' }
  const found = `/dev/shm has ${sizeOf(bavail * bsize)} free of ${sizeOf(blocks * bsize)}`
  // By default an arena may take half of shared memory, so warn if less is free.
  if (2 * bavail < blocks)
    return { status: 'warning', found, advice: `run 'bytekeel gc', or ${MORE_SHARED_MEMORY}` }
  if (blocks * bsize >= AMPLE_SHARED_BYTES) return { status: 'ok', found }
  return { status: 'warning', found, advice: `an arena holds half of that; for more, ${MORE_SHARED_MEMORY}` }
}

/** Each arena and cache takes its memory only as it fills, so together they can promise more than there is. */
function memoryLimits(): Diagnosis {
  const arenas = native
    .listArenas()
    .flatMap((it: Listing): Partial<ArenaSurvey>[] => withState(it, native.surveyArena))
  const caches = native
    .listCaches()
    .flatMap((it: Listing): Partial<CacheSurvey>[] => withState(it, native.surveyCache))
  const total = [
    ...arenas.map(({ settings }: Partial<ArenaSurvey>): number =>
      settings ? WITH_HEADROOM * settings.maxChunks * settings.chunkSize : 0,
    ),
    ...caches.map(({ settings }: Partial<CacheSurvey>): number => settings?.maxBytes ?? 0),
  ].reduce((sum: number, bytes: number): number => sum + bytes, 0)
  const { blocks, bsize } = statfsSync('/dev/shm')
  const [shared, memory] = [
    blocks * bsize || Infinity,
    Math.min(process.constrainedMemory() || Infinity, totalmem()),
  ]
  const found = `this user's arenas and caches may grow to ${sizeOf(total)}`
  if (total <= Math.min(shared, memory)) return { status: 'ok', found }
  const [limit, more] =
    shared <= memory
      ? [`/dev/shm has ${sizeOf(shared)}`, MORE_SHARED_MEMORY]
      : [`there are ${sizeOf(memory)} of memory`, 'give the container more memory']
  return {
    status: 'warning',
    found: `${found}, but ${limit}`,
    advice: `lower their maxChunks and maxBytes, or ${more}`,
  }
}

function fileSystem(folder: string): Diagnosis {
  const { bavail, bsize, type } = statfsSync(folder)
  const found = `${folder} has ${sizeOf(bavail * bsize)} free`
  if (VOLATILE_FILE_SYSTEMS.has(type))
    return {
      status: 'warning',
      found,
      advice: 'it is in memory, and lost at a reboot; keep stores on a disk',
    }
  if (type === OVERLAY_FILE_SYSTEM)
    return {
      status: 'warning',
      found,
      advice: 'it is an overlay, which goes with its container; keep stores on a volume',
    }
  return { status: 'ok', found }
}

function uring(write: (options: LogOptions) => IoStats): Diagnosis {
  let refusal = 'at the first write'
  try {
    if (write({ io: 'io_uring' }).io === 'io_uring') return { status: 'ok', found: 'works' }
  } catch (error) {
    refusal = `with ${(error as BytekeelError).systemCode ?? 'no reason'}`
  }
  const advice =
    "nothing needs to change. To have it, allow the io_uring calls in the container's seccomp profile, and set the sysctl kernel.io_uring_disabled to 0"
  return { status: 'warning', found: `refused ${refusal}, so threads take over`, advice }
}

function direct(write: (options: LogOptions) => IoStats): Diagnosis {
  if (write({}).direct) return { status: 'ok', found: 'works' }
  return {
    status: 'warning',
    found: 'refused, so writes go through the page cache',
    advice: 'nothing needs to change. ext4 and XFS allow it',
  }
}

/** Writes more than one buffer, since only full buffers go through io_uring. */
function writeScratchLog(folder: string, options: LogOptions): IoStats {
  const scratch = mkdtempSync(join(folder, '.bytekeel-doctor-'))
  try {
    using log = AppendLog.openSync(scratch, { segmentSize: 2 ** 21, ...options })
    log.put(Buffer.alloc(1.25 * 2 ** 20))
    log.flushSync()
    return log.stats()
  } finally {
    rmSync(scratch, { recursive: true, force: true })
  }
}
