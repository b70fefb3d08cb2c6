// One log that several processes write.

import assert from 'node:assert/strict'
import fs from 'node:fs'
import { join } from 'node:path'

import test from 'ava'
import { AppendLog } from 'bytekeel'

import {
  failureOf,
  hearParent,
  KIB,
  linger,
  MIB,
  patterned,
  sleep,
  tellParent,
  textsOf,
  until,
} from '../support/common.mjs'
import { inProcess, namespaceTest, withPrivateMounts } from '../support/processes.mjs'
import { bytekeel } from '../support/programs.mjs'
import { closing, scratchFixture, scratchFolder, scratchLog } from '../support/scratch.mjs'

const SHARED = { shared: true }
const TIMEOUT = { code: 'ERR_TIMEOUT', message: /may be suspended/ }

/** How many records each writer has, all in its order. A record starts with its writer and its number. */
function countsOf(log) {
  const counts = {}
  for (const text of textsOf(log)) {
    const [name, index] = text.split(' ', 2)
    assert.equal(Number(index), (counts[name] = (counts[name] ?? 0) + 1) - 1)
    assert.equal(text, `${name} ${index} `.padEnd(text.length, name))
  }
  return counts
}

/** Stops a process that writes large records, until that has left it with both locks. */
async function stoppedHolder(t, log) {
  const write = (path) => {
    const own = AppendLog.openSync(path, { shared: true, retainBytes: 64 * MIB })
    const record = Buffer.alloc(16 * MIB)
    tellParent('writing')
    for (;;) own.put(record)
  }
  const holder = inProcess(t, write, [log.path])
  await holder.hear()
  for (;;) {
    await sleep(5)
    await holder.stop()
    try {
      log.put('between')
    } catch (error) {
      if (error.code === 'ERR_TIMEOUT') return holder
      throw error
    }
    holder.signal('SIGCONT')
  }
}

test.serial('64 processes create one log together, and each has its records in its order', async (t) => {
  const path = join(scratchFolder(t), 'log')
  const write = async (folder, name) => {
    tellParent('ready')
    await hearParent()
    const log = await AppendLog.open(folder, {
      shared: true,
      segmentSize: 64 * KIB * (1 + (name % 40)),
      busyTimeoutMs: 60_000,
    })
    const textOf = (index) =>
      `${name} ${index} `.padEnd(index === 50 && name % 16 === 0 ? 5 * MIB : 30 * index, name)
    for (let index = 0; index < 100; index += 5) {
      const addresses = [
        log.put(textOf(index)),
        ...log.putMany([1, 2, 3].map((more) => textOf(index + more))),
      ]
      addresses.push(await log.append(textOf(index + 4)))
      for (const [more, address] of addresses.entries())
        assert.equal(`${log.read(address)}`, textOf(index + more))
    }
    await log.close()
  }
  const writers = Array.from({ length: 64 }, (_, name) => inProcess(t, write, [path, name]))
  await Promise.all(writers.map((writer) => writer.hear()))
  for (const writer of writers) writer.tell('go')
  await Promise.all(writers.map((writer) => writer.result()))
  t.deepEqual(
    fs.readdirSync(path).filter((name) => !name.endsWith('.seg')),
    ['log.meta'],
  )
  const log = closing(t, AppendLog.openSync(path))
  t.deepEqual([Object.values(countsOf(log)), log.stats().discardedBytes], [Array(64).fill(100), 0])
})

test('a process that does not say shared is refused, either way round, and told of the option', async (t) => {
  const open = (path, options) => failureOf(() => AppendLog.openSync(path, options)).message
  for (const [first, second] of [
    [SHARED, {}],
    [{}, SHARED],
  ]) {
    const log = scratchLog(t, first)
    t.regex(await inProcess(t, open, [log.path, second]).result(), /another process is writing.*shared: true/)
    t.throws(() => AppendLog.openSync(log.path, { shared: !first.shared }), { code: 'ERR_INVALID_ARG_VALUE' })
  }
})

test("a put shows in every other process's next read, outlives its writer, and becomes durable without it", async (t) => {
  const log = scratchLog(t, SHARED)
  const write = async (path) => {
    tellParent(AppendLog.openSync(path, { shared: true, flushIntervalMs: Infinity }).put('staged'))
    await linger()
  }
  const writer = inProcess(t, write, [log.path])
  const address = await writer.hear()
  t.deepEqual([`${log.read(address)}`, textsOf(log)], ['staged', ['staged']])
  await writer.kill()
  t.is(`${(await log.follow().next()).value.data}`, 'staged')
})

test('after all its writers are killed, or in a copy, the log has every record that was put', async (t) => {
  const [path, copy] = [scratchFolder(t), scratchFolder(t)]
  const write = async (folder, name) => {
    const log = AppendLog.openSync(folder, { shared: true, flushIntervalMs: Infinity })
    for (let index = 0; index < 3000; index++) log.put(`${name} ${index} `.padEnd(1000, name))
    await log.flush()
    log.put(`${name} 3000 `)
    tellParent('done')
    await linger()
  }
  const writers = ['a', 'b'].map((name) => inProcess(t, write, [path, name]))
  await Promise.all(writers.map((writer) => writer.hear()))
  fs.cpSync(path, copy, { recursive: true })
  await Promise.all(writers.map((writer) => writer.kill()))
  for (const [folder, options] of [
    [path, { readOnly: true }],
    [path, {}],
    [copy, SHARED],
  ])
    t.deepEqual(countsOf(closing(t, AppendLog.openSync(folder, options))), { a: 3001, b: 3001 })
})

test('a follower is woken by the commit of another process, with no timer', async (t) => {
  const log = scratchLog(t, SHARED)
  const follow = async (path) => {
    const texts = []
    const own = AppendLog.openSync(path, { shared: true })
    own
      .follow({ from: 2 ** 50 })
      .next()
      .catch(() => {})
    tellParent('following')
    for await (const { data } of own.follow()) {
      if (texts.push(`${data}`) === 50) break
      tellParent('next')
    }
    await own.close()
    return texts
  }
  const [follower, texts] = [
    inProcess(t, follow, [log.path]),
    Array.from({ length: 50 }, (_, index) => `${index}`),
  ]
  for (const text of texts) await follower.hear().then(() => log.append(text))
  t.deepEqual(await follower.result(), texts)
})

test.serial(
  'a stopped holder costs ERR_TIMEOUT, never an event loop, and nothing once it is dead or goes on',
  async (t) => {
    for (const ending of ['SIGKILL', 'SIGCONT']) {
      const log = scratchLog(t, { shared: true, busyTimeoutMs: 300 })
      const holder = await stoppedHolder(t, log)
      const { endAddress } = log.stats()
      t.throws(() => log.putMany(['refused', 'too']), TIMEOUT)
      let ticks = 0
      const timer = setInterval(() => ticks++, 1)
      await t.throwsAsync(log.append('refused'), TIMEOUT)
      clearInterval(timer)
      t.deepEqual([ticks > 5, log.stats().endAddress], [true, endAddress])
      // Neither an opening nor a read waits for it.
      const open = (path) => AppendLog.openSync(path, { shared: true }).stats().endAddress
      t.is(await inProcess(t, open, [log.path]).result(), endAddress)

      const waiting = (path) => {
        const own = AppendLog.openSync(path, { shared: true, busyTimeoutMs: Infinity })
        tellParent('waiting')
        own.put('waited')
        return own.flush()
      }
      const waiter = inProcess(t, waiting, [log.path])
      await waiter.hear()
      holder.signal(ending)
      await waiter.result()
      await holder.kill()
      t.is(`${log.read(await log.append('last'))}`, 'last')
      t.false([...log.records()].some(({ data }) => data.length === 7 && `${data}` === 'refused'))
    }
  },
)

test.serial("a close or an exit that loses a stream's chunks beside a stopped holder says so", async (t) => {
  const log = scratchLog(t, { shared: true, busyTimeoutMs: 100 })
  const holder = await stoppedHolder(t, log)
  const end = async (path, how, notes) => {
    const own = AppendLog.openSync(path, { shared: true, busyTimeoutMs: 100 })
    const stream = own.writable().on('error', () => {})
    for (let count = 0; count < 100; count++) stream.write('chunk')
    process.removeAllListeners('warning').on('warning', ({ code }) => fs.writeFileSync(notes, code))
    try {
      await (how === 'exit' ? process.exit() : own[how]())
    } catch ({ code }) {
      fs.writeFileSync(notes, code)
    }
  }
  const told = []
  for (const how of ['close', 'closeSync', 'exit']) {
    const notes = join(scratchFolder(t), 'notes')
    await inProcess(t, end, [log.path, how, notes]).ended
    told.push(fs.readFileSync(notes, 'utf8'))
  }
  t.deepEqual(told, ['ERR_TIMEOUT', 'ERR_TIMEOUT', 'BYTEKEEL_DATA_LOST'])
  await holder.kill()
})

test.serial(
  'trims that are queued behind one that times out fail with it, and leave the close clean',
  async (t) => {
    const log = scratchLog(t, { shared: true, busyTimeoutMs: 100, segmentSize: 64 * KIB })
    for (let count = 0; count < 3; count++) await log.append(Buffer.alloc(100 * KIB))
    const holder = await stoppedHolder(t, log)
    await t.throwsAsync(log.append('refused'), TIMEOUT)
    // One timeout for each would outlast the test's own limit.
    const trims = Array.from({ length: 10_000 }, () => log.trim(2 ** 50).catch(({ code }) => code))
    t.deepEqual(new Set(await Promise.all(trims)), new Set(['ERR_TIMEOUT']))
    await holder.kill()
    await log.trim(2 ** 50)
    await t.notThrowsAsync(log.close())
  },
)

test.serial('signals do not keep a waiter from noticing that the holder is dead', async (t) => {
  const log = scratchLog(t, { shared: true, busyTimeoutMs: 100 })
  const holder = await stoppedHolder(t, log)
  const wait = async (path) => {
    const session = new (await import('node:inspector')).Session()
    const own = AppendLog.openSync(path, { shared: true, busyTimeoutMs: Infinity })
    session.connect()
    session.post('Profiler.enable')
    session.post('Profiler.setSamplingInterval', { interval: 100 })
    session.post('Profiler.start')
    tellParent('waiting')
    return own.put('waited')
  }
  const waiter = inProcess(t, wait, [log.path])
  await waiter.hear()
  await holder.kill()
  t.is(`${log.read(await waiter.result())}`, 'waited')
})

test.serial('a writer is not starved, nor timed out, beside others that never pause', async (t) => {
  const log = scratchLog(t, { shared: true, busyTimeoutMs: 5000 })
  const flood = (path, size) => {
    const [own, record] = [
      AppendLog.openSync(path, { shared: true, retainBytes: 0, segmentSize: MIB }),
      Buffer.alloc(size),
    ]
    tellParent('flooding')
    for (;;) own.put(record)
  }
  const floods = [100, 2 * MIB, 6 * MIB].map((size) => inProcess(t, flood, [log.path, size]))
  await Promise.all(floods.map((child) => child.hear()))
  const addresses = []
  for (let round = 0; round < 10; round++)
    addresses.push(log.put(Buffer.alloc(3 * MIB)), await log.append('small'))
  await Promise.all(floods.map((child) => child.kill()))
  t.deepEqual(
    addresses,
    addresses.toSorted((left, right) => left - right),
  )
})

test.serial('retention, trim, cat, verify and salvage work beside the writers', async (t) => {
  const log = scratchLog(t, SHARED)
  const write = async (path, name) => {
    const own = AppendLog.openSync(path, { shared: true, segmentSize: 64 * KIB, retainBytes: MIB })
    for (let index = 0; ; index++) {
      own.put(`${name} ${index} `.padEnd(1000, name))
      if (index % 20 === 0) await sleep(1)
      if (index % 300 === 0) await own.trim(Math.max(0, own.stats().endAddress - MIB))
    }
  }
  const writers = ['a', 'b', 'c'].map((name) => inProcess(t, write, [log.path, name]))
  await until(() => log.stats().startAddress > MIB)
  const copy = join(scratchFolder(t), 'copy')
  t.regex((await bytekeel('verify', log.path)).stdout, /is intact/)
  t.regex((await bytekeel('salvage', log.path, copy)).stdout, /Nothing was lost/)
  t.deepEqual(await Promise.all(writers.map((writer) => writer.kill())), Array(3).fill('SIGKILL'))
  t.true(textsOf(closing(t, AppendLog.openSync(copy))).length > 0)
  t.is((await bytekeel('log', 'cat', log.path)).status, 0)
})

for (const version of [1, 2]) {
  test(`a log of format version ${version} opens whole with shared`, async (t) => {
    const path = scratchFixture(t, `log-v${version}`)
    const [before, log] = [
      textsOf(closing(t, AppendLog.openSync(path, { readOnly: true }))),
      AppendLog.openSync(path, SHARED),
    ]
    await log.append('more')
    await log.close()
    t.deepEqual(
      [before.length > 0, textsOf(closing(t, AppendLog.openSync(path)))],
      [true, [...before, 'more']],
    )
  })
}

for (const name of ['log.ring', '0000000000000000.seg']) {
  test(`when ${name} is deleted all writers stop, and the log opens again beside them`, async (t) => {
    const log = AppendLog.openSync(scratchFolder(t), SHARED)
    await log.append(patterned(100 * KIB))
    const write = async (path) => {
      const own = AppendLog.openSync(path, { shared: true })
      tellParent('open')
      await hearParent()
      tellParent(await own.append('refused').catch(({ code }) => code))
      await linger(own)
    }
    const other = inProcess(t, write, [log.path])
    await other.hear()
    fs.rmSync(join(log.path, name))
    await t.throwsAsync(
      async () => {
        for (;;) await log.append('').then(() => sleep(20))
      },
      { code: 'ERR_IO', message: /deleted while it was open|No such file/ },
    )
    other.tell('write')
    t.is(await other.hear(), 'ERR_IO')
    const again = closing(t, await AppendLog.open(log.path, SHARED))
    t.is(`${again.read(await again.append('again'))}`, 'again')
    await log.close().catch(() => {})
  })
}

namespaceTest(
  '--mount',
  '--pid',
  '--ipc',
  '--fork',
)('processes that share only the folder share the log', async (t) => {
  const log = scratchLog(t, SHARED)
  const write = async (path) => {
    const own = AppendLog.openSync(path, { shared: true })
    await own.append('from inside')
    return `${(await own.follow({ from: 1 }).next()).value.data}`
  }
  const prefix = [
    'unshare',
    '--pid',
    '--ipc',
    '--fork',
    '--kill-child',
    ...withPrivateMounts('mount -t tmpfs -o ro tmpfs /dev/shm'),
  ]
  const inside = inProcess(t, write, [log.path], { prefix })
  t.is(`${(await log.follow().next()).value.data}`, 'from inside')
  log.put('from outside')
  t.is(await inside.result(), 'from outside')
})

namespaceTest('--mount')('a full disk stops a shared log, which goes on once there is room', async (t) => {
  const fill = async (path) => {
    const open = () => AppendLog.openSync(`${path}/log`, { shared: true })
    fs.writeFileSync(`${path}/other`, Buffer.alloc(15 * MIB))
    const refusals = [failureOf(open).systemCode]
    fs.truncateSync(`${path}/other`, 8 * MIB)
    let [log, confirmed] = [open(), 0]
    try {
      for (; ; confirmed++) await log.append(Buffer.alloc(100 * KIB))
    } catch (error) {
      refusals.push(error.systemCode)
    }
    fs.rmSync(`${path}/other`)
    log = open()
    await log.append('again')
    return [refusals, confirmed > 20 && [...log.records()].length > confirmed]
  }
  const path = scratchFolder(t)
  const prefix = withPrivateMounts(`mount -t tmpfs -o size=16m tmpfs ${path}`)
  t.deepEqual(await inProcess(t, fill, [path], { prefix }).result(), [['ENOSPC', 'ENOSPC'], true])
})

namespaceTest('--mount')(
  'a full disk can be trimmed while a writer that it has stopped stays open',
  async (t) => {
    const fill = async (path) => {
      const stopped = AppendLog.openSync(path, { shared: true, segmentSize: MIB })
      const append = () =>
        stopped.append(Buffer.alloc(100 * KIB)).then(append, ({ systemCode }) => systemCode)
      const refusal = await append()
      const trim = `const log = require('bytekeel').AppendLog.openSync(process.argv[1], { openTimeoutMs: 30000 })
      log.trimSync(2 ** 50)`
      ;(await import('node:child_process')).execFileSync(process.execPath, ['-e', trim, path])
      const again = AppendLog.openSync(path, { shared: true })
      return [refusal, `${again.read(await again.append('again'))}`]
    }
    const path = scratchFolder(t)
    const prefix = withPrivateMounts(`mount -t tmpfs -o size=24m tmpfs ${path}`)
    t.deepEqual(await inProcess(t, fill, [path], { prefix }).result(), ['ENOSPC', 'again'])
  },
)
