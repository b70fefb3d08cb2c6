// What containers and failing disks do to a log. Each fault is private to one child process.

import assert from 'node:assert/strict'
import fs from 'node:fs'
import { constants } from 'node:os'

import { AppendLog } from 'bytekeel'

import { failureOf, KIB, MIB, nthRecord, setFault, sleep, textsOf } from '../support/common.mjs'
import { compiled, onFaultyDisk } from '../support/compiled.mjs'
import {
  inProcess,
  IS_EMULATED,
  linuxTest,
  namespaceTest,
  testIf,
  withPrivateMounts,
} from '../support/processes.mjs'
import { closing, scratchFolder } from '../support/scratch.mjs'
import { HAS_URING, uringTest } from '../support/uring.mjs'

const mountTest = namespaceTest('--mount')
const NOBODY = 65_534
/** Under an emulator, the kernel shows the flags of x64. */
const O_DIRECT = IS_EMULATED ? 0o40000 : fs.constants.O_DIRECT

/** Writes through full and part-filled buffers, and checks all of it after reopening. Returns the stats. */
async function exercise(path, options, faultHalfway) {
  const log = AppendLog.openSync(path, options)
  for (let index = 0; index < 400; index++) {
    if (index === 200 && faultHalfway) setFault(faultHalfway)
    if (index % 100 === 0) await log.append(nthRecord(index))
    else log.put(nthRecord(index))
  }
  await log.flush()
  const stats = log.stats()
  log.closeSync()
  const matches = Array.from(AppendLog.openSync(path).records(), ({ data }, index) =>
    data.equals(nthRecord(index)),
  )
  assert.deepEqual(matches, Array(400).fill(true))
  return stats
}

for (const [call, code] of [
  ['setup', 'EPERM'],
  ['setup', 'ENOSYS'],
  ['setup', 'ENOTSUP'],
  ['enter', 'EPERM'],
]) {
  linuxTest(`where seccomp answers io_uring_${call} with ${code}, threads take over`, async (t) => {
    const options = { prefix: [compiled(t, 'refuse'), call, constants.errno[code]] }
    t.like(await inProcess(t, exercise, [scratchFolder(t)], options).result(), { io: 'threads' })
    const insist = (path) => [
      failureOf(() => AppendLog.openSync(path, { io: 'io_uring' })),
      fs.readdirSync(path),
    ]
    const [failure, files] = await inProcess(t, insist, [scratchFolder(t)], options).result()
    t.deepEqual([failure.code, files], ['ERR_IO', []])
    if (call === 'setup' && HAS_URING) t.is(failure.systemCode, code)
  })
}

linuxTest('zeros that are written ahead never take the last room from a record', async (t) => {
  const write = async (path) => {
    const log = AppendLog.openSync(path, { io: 'threads', direct: false })
    const record = Buffer.alloc(30 * KIB, 1)
    for (let count = 0; count < 100; count++) {
      if (count === 5) setFault('room-for-zeros-only')
      await log.append(record)
    }
    return [...log.records()].length
  }
  t.is(await onFaultyDisk(t, write), 100)
})

uringTest('where io_uring is refused only later, the writes go on without it', async (t) => {
  t.truthy(await onFaultyDisk(t, exercise, {}, 'uring-refused'))
})

uringTest('full buffers go through io_uring, and with threads through pwrite', async (t) => {
  const write = async (path, io) => {
    const log = AppendLog.openSync(path, { io, flushIntervalMs: Infinity })
    setFault('write-fails')
    const code = await (async () => void log.put(Buffer.alloc(10 * MIB)))().catch((error) => error.systemCode)
    return [log.stats().io, code]
  }
  t.deepEqual(await onFaultyDisk(t, write, 'io_uring'), ['io_uring', undefined])
  t.deepEqual(await onFaultyDisk(t, write, 'threads'), ['threads', 'EIO'])
})

testIf(HAS_URING && process.getuid() === 0, 'needs io_uring and root')(
  'a low memlock limit does not keep io_uring from being used',
  async (t) => {
    const write = (path, user) => {
      process.setuid(user)
      const log = AppendLog.openSync(path)
      const address = log.put(Buffer.alloc(10 * MIB, 1))
      log.flushSync()
      return [log.stats().io, log.read(address).equals(Buffer.alloc(10 * MIB, 1))]
    }
    const [path, prefix] = [scratchFolder(t), ['prlimit', `--memlock=${64 * KIB}`]]
    fs.chmodSync(path, 0o777)
    t.deepEqual(await inProcess(t, write, [path, NOBODY], { prefix }).result(), ['io_uring', true])
  },
)

mountTest('on a file system without O_DIRECT, the log is buffered', async (t) => {
  const path = scratchFolder(t)
  const prefix = withPrivateMounts(`mount -t ramfs ramfs ${path}`)
  t.like(await inProcess(t, exercise, [path, { direct: true }], { prefix }).result(), { direct: false })
})

for (const fault of ['direct-refused', 'short-writes']) {
  linuxTest(`with the fault ${fault}, the log goes on buffered`, async (t) => {
    t.like(await onFaultyDisk(t, exercise, { io: 'threads' }, fault), { direct: false })
  })
}

linuxTest('segments are open for direct I/O exactly where stats() says so', (t) => {
  for (const direct of [true, false]) {
    const log = closing(t, AppendLog.openSync(scratchFolder(t), { direct }))
    log.flushSync(log.put(Buffer.alloc(20 * KIB)))
    const isSegment = (fd) =>
      fs.existsSync(`/proc/self/fd/${fd}`) &&
      fs.readlinkSync(`/proc/self/fd/${fd}`).startsWith(`${log.path}/0`)
    const info = fs.readFileSync(
      `/proc/self/fdinfo/${fs.readdirSync('/proc/self/fd').find(isSegment)}`,
      'utf8',
    )
    t.is(Boolean(parseInt(info.match(/flags:\s+(\d+)/)[1], 8) & O_DIRECT), log.stats().direct)
    if (!direct) t.false(log.stats().direct)
  }
})

for (const io of ['auto', 'threads']) {
  mountTest(
    `a full disk is an error, keeps all that was confirmed, and a trim cures it (${io})`,
    async (t) => {
      const fill = async (path, options) => {
        let [log, confirmed] = [AppendLog.openSync(path, options), 0]
        const failure = await (async () => {
          for (;;)
            confirmed += (await Promise.all([0, 1, 2].map((more) => log.append(nthRecord(confirmed + more)))))
              .length
        })().catch((error) => error)
        const later = [() => log.put(''), () => log.flushSync(), () => log.closeSync()].map(failureOf)
        log = AppendLog.openSync(path, options)
        const records = [...log.records()]
        assert(confirmed > 100 && records.length >= confirmed)
        assert(records.every(({ data }, index) => data.equals(nthRecord(index))))
        assert.equal(failureOf(() => fs.writeFileSync(`${path}/hog`, Buffer.alloc(12 * MIB))).code, 'ENOSPC')
        log.closeSync()
        log = AppendLog.openSync(path, options)
        log.trimSync(records.at(-1).address)
        await log.append(nthRecord(60))
        return [failure, ...later].map(({ code, systemCode }) => `${code} ${systemCode}`)
      }
      const path = scratchFolder(t)
      const prefix = withPrivateMounts(`mount -t tmpfs -o size=12m tmpfs ${path}`)
      const failures = await inProcess(t, fill, [path, { io, segmentSize: MIB }], { prefix }).result()
      t.deepEqual(failures, Array(4).fill('ERR_IO ENOSPC'))
    },
  )
}

for (const fault of ['sync-fails', 'write-fails']) {
  linuxTest(
    `after the fault ${fault}, every caller gets the error, and the next open replaces the engine`,
    async (t) => {
      const fail = async (path, name) => {
        const log = AppendLog.openSync(path)
        await log.append('confirmed')
        const following = log.follow({ from: 1 }).next()
        setFault(name)
        const outcomes = await Promise.allSettled([log.append('doubtful'), log.flush(), following])
        setFault(name, false)
        const fresh = AppendLog.openSync(path)
        await fresh.append('after')
        outcomes.push(...(await Promise.allSettled([log.append('refused'), log.close()])))
        return {
          codes: outcomes.map(({ reason }) => `${reason?.code} ${reason?.systemCode}`),
          texts: textsOf(fresh),
        }
      }
      const { codes, texts } = await onFaultyDisk(t, fail, fault)
      t.deepEqual(codes, Array(5).fill('ERR_IO EIO'))
      t.deepEqual(
        texts.filter((text) => text !== 'doubtful'),
        ['confirmed', 'after'],
      )
    },
  )
}

linuxTest('concurrent callers share one sync, and a flush with nothing staged makes none', async (t) => {
  const count = async (path) => {
    const log = AppendLog.openSync(path, { flushIntervalMs: Infinity })
    setFault('syncs')
    const caller = async () => {
      for (let round = 0; round < 10; round++) await log.append('x')
      await log.flush()
    }
    await Promise.all(Array.from({ length: 64 }, caller))
    return fs.statSync(`${process.env.FAULTS}/syncs`).size
  }
  t.is(await onFaultyDisk(t, count), 10)
})

linuxTest('while the disk stalls, append neither blocks nor takes more than 256 MiB', async (t) => {
  const outrun = async (path) => {
    const [log, data] = [
      AppendLog.openSync(path, { io: 'threads', flushIntervalMs: Infinity }),
      Buffer.alloc(MIB, 1),
    ]
    const before = process.memoryUsage.rss()
    setFault('stalled')
    const outcomes = Promise.allSettled(Array.from({ length: 600 }, () => log.append(data)))
    await sleep(50)
    const grownMib = (process.memoryUsage.rss() - before) / MIB
    setFault('stalled', false)
    const codes = (await outcomes).map(({ reason }) => reason?.code)
    await log.append('there is room again')
    return { grownMib, accepted: codes.indexOf('ERR_RING_EXHAUSTED'), kinds: new Set(codes).size }
  }
  const { grownMib, ...counts } = await onFaultyDisk(t, outrun)
  t.deepEqual(counts, { accepted: 259, kinds: 2 })
  t.true(grownMib < 300, `grew by ${grownMib} MiB`)
})

linuxTest(
  'a producer that outruns the disk through tiny segments needs little memory and few descriptors',
  async (t) => {
    const outrun = (path) => {
      const [log, data] = [
        AppendLog.openSync(path, { segmentSize: 64 * KIB, flushIntervalMs: Infinity }),
        Buffer.alloc(MIB),
      ]
      const before = process.memoryUsage.rss()
      for (let count = 0; count < 100; count++) log.put(data)
      log.flushSync()
      const grownMib = (process.memoryUsage.rss() - before) / MIB
      return { grownMib, count: [...log.records()].length }
    }
    const { grownMib, count } = await inProcess(t, outrun, [scratchFolder(t)], {
      prefix: ['prlimit', '--nofile=64'],
    }).result()
    t.true(count === 100 && grownMib < 16, `grew by ${grownMib} MiB`)
  },
)
