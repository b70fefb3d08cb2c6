// Paths, options, locks, sharing and closing.

import fs from 'node:fs'
import { join, relative } from 'node:path'
import { pathToFileURL } from 'node:url'

import test from 'ava'
import { AppendLog, BytekeelError } from 'bytekeel'

import { contentsOf, failureOf, MIB, textsOf } from '../support/common.mjs'
import { inProcess } from '../support/processes.mjs'
import { closing, scratchFolder, scratchLog } from '../support/scratch.mjs'

async function refuses(t, expected, ...args) {
  t.throws(() => AppendLog.openSync(...args), expected)
  await t.throwsAsync(AppendLog.open(...args), expected)
}

function openElsewhere(t, path) {
  const open = (folder) => {
    try {
      return textsOf(AppendLog.openSync(folder))
    } catch (error) {
      return error.code
    }
  }
  return inProcess(t, open, [path]).result()
}

test('missing folders are created, unless read-only', async (t) => {
  const path = join(scratchFolder(t), 'a', 'lög')
  await refuses(t, { code: 'ERR_NOT_FOUND', instanceOf: BytekeelError }, path, { readOnly: true })
  await refuses(t, { code: 'ERR_NOT_FOUND' }, scratchFolder(t), { readOnly: true })
  t.false(fs.existsSync(join(path, '..')))
  for (const form of [pathToFileURL(path), relative('', path)])
    t.is(closing(t, await AppendLog.open(form)).path, path)
})

test('wrong arguments are refused as Node refuses them, with nothing created', async (t) => {
  const path = join(scratchFolder(t), 'log')
  const wrong = {
    ERR_INVALID_ARG_TYPE: [
      [],
      [1],
      [Buffer.from(path)],
      [path, null],
      [path, { io: 1 }],
      [path, { buffers: '4' }],
    ],
    ERR_INVALID_ARG_VALUE: [
      [''],
      [`${path}\0`],
      [`${path}\ud800`],
      [new URL('data:,')],
      [path, { io: 'aio' }],
      [path, { readonly: true }],
    ],
    ERR_OUT_OF_RANGE: [
      { buffers: 0 },
      { buffers: 1.5 },
      { buffers: 1025 },
      { segmentSize: 1 },
      { flushIntervalMs: NaN },
    ].map((options) => [path, options]),
  }
  for (const [code, calls] of Object.entries(wrong))
    for (const args of calls) await refuses(t, { code }, ...args)
  t.false(fs.existsSync(path))

  const log = scratchLog(t)
  t.throws(() => new AppendLog(), { code: 'ERR_INVALID_ARG_VALUE' })
  for (const data of [undefined, 1, [1]]) {
    t.throws(() => log.put(data), { code: 'ERR_INVALID_ARG_TYPE' })
    await t.throwsAsync(log.append(data), { code: 'ERR_INVALID_ARG_TYPE' })
  }
  for (const address of [-1, 0.5, NaN, 2 ** 53]) {
    for (const call of ['read', 'trimSync']) t.throws(() => log[call](address), { code: 'ERR_OUT_OF_RANGE' })
    for (const call of ['records', 'follow'])
      t.throws(() => log[call]({ from: address }), { code: 'ERR_OUT_OF_RANGE' })
  }
  t.is(log.stats().endAddress, 0)
})

test("someone else's file or folder, and a newer format, are refused and untouched", async (t) => {
  const newer = scratchLog(t)
  newer.closeSync()
  const bytes = contentsOf(newer.path)['log.meta'].fill(3, 8, 9)
  for (const [name, content] of [
    ['notes.txt', 'mine'],
    ['log.meta', 'mine'.repeat(9000)],
    ['log.meta', bytes],
  ]) {
    const folder = scratchFolder(t)
    fs.writeFileSync(join(folder, name), content)
    for (const path of [folder, join(folder, name)]) {
      for (const readOnly of [false, true])
        await refuses(t, { code: 'ERR_UNSUPPORTED_FORMAT' }, path, { readOnly })
    }
    t.deepEqual(contentsOf(folder), { [name]: Buffer.from(content) })
  }
  const bare = scratchFolder(t)
  fs.mkdirSync(join(bare, 'lost+found'))
  fs.writeFileSync(join(bare, '.gitkeep'), '')
  t.notThrows(() => AppendLog.openSync(bare).closeSync())
})

test('openers in one process share an engine, and the last close unlocks it', async (t) => {
  const first = scratchLog(t, { buffers: 2 })
  const link = join(scratchFolder(t), 'link')
  fs.symlinkSync(first.path, link)
  const second = closing(t, await AppendLog.open(link, { io: first.stats().io, buffers: 2, direct: true }))
  for (const option of [{ buffers: 4 }, { autoFlush: false }, { segmentSize: MIB }]) {
    await refuses(
      t,
      { code: 'ERR_INVALID_ARG_VALUE', message: new RegExp(Object.keys(option)[0]) },
      link,
      option,
    )
  }
  t.is(second.read(first.put('shared')).toString(), 'shared')
  await first.close()
  t.is(second.stats().durableAddress, second.stats().endAddress)
  t.is(await openElsewhere(t, link), 'ERR_LOCKED')
  second.closeSync()
  t.deepEqual(await openElsewhere(t, link), ['shared'])
})

test('a read-only opener sees what is durable, and changes nothing', async (t) => {
  const writer = scratchLog(t, { autoFlush: false })
  await writer.append('one')
  const reader = closing(t, AppendLog.openSync(writer.path, { readOnly: true }))
  const address = writer.put('two')
  t.deepEqual([textsOf(reader), reader.read(address)], [['one'], undefined])
  writer.closeSync()
  const before = contentsOf(writer.path)
  reader.refresh()
  t.is(reader.stats().durableAddress, 8192)
  t.deepEqual(textsOf(reader), ['one', 'two'])
  for (const call of ['put', 'append', 'flush', 'flushSync', 'trim', 'trimSync', 'writable']) {
    await t.throwsAsync(async () => reader[call](call.startsWith('trim') ? 0 : 'x'), {
      code: 'ERR_READ_ONLY',
    })
  }
  await reader.close()
  t.deepEqual(contentsOf(writer.path), before)
})

for (const close of ['close', 'closeSync', Symbol.dispose, Symbol.asyncDispose]) {
  test(`${String(close)} confirms what is pending, and then every call is ERR_CLOSED`, async (t) => {
    const log = scratchLog(t, { autoFlush: false })
    log.put('staged')
    const records = log.records()
    const pending = Promise.all([log.append(Buffer.alloc(5 * MIB)), log.append('behind'), log.flush()])
    await Promise.all([log[close](), log[close]()])
    const addresses = await pending
    t.is(failureOf(() => records.next()).code, 'ERR_CLOSED')
    const calls = { put: 'x', append: 'x', read: 0, trim: 0, trimSync: 0 }
    for (const call of [
      ...Object.keys(calls),
      'flush',
      'flushSync',
      'writable',
      'records',
      'follow',
      'refresh',
      'stats',
    ]) {
      await t.throwsAsync(async () => log[call](calls[call]), { code: 'ERR_CLOSED' })
    }
    t.is(
      closing(t, AppendLog.openSync(log.path, { buffers: 1 }))
        .read(addresses[1])
        .toString(),
      'behind',
    )
  })
}

test('closeSync() waits for a close() that is under way', async (t) => {
  const log = scratchLog(t, { autoFlush: false })
  log.put(Buffer.alloc(3 * MIB))
  const pending = log.close()
  log.closeSync()
  t.is(closing(t, AppendLog.openSync(log.path, { autoFlush: true })).read(0).length, 3 * MIB)
  await pending
})
