// Following a log, from its own process and from others.

import assert from 'node:assert/strict'

import test from 'ava'
import { AppendLog } from 'bytekeel'

import { KIB, MIB, nthRecord, setFault, sleep, tellParent } from '../support/common.mjs'
import { onFaultyDisk } from '../support/compiled.mjs'
import { inProcess, inWorker, linuxTest } from '../support/processes.mjs'
import { closing, scratchLog } from '../support/scratch.mjs'

for (const readOnly of [false, true]) {
  const open = (t) => {
    const writer = scratchLog(t, { autoFlush: false })
    return [writer, closing(t, AppendLog.openSync(writer.path, { readOnly }))]
  }

  test(`a follower gets each record once it is durable, and no sooner (readOnly: ${readOnly})`, async (t) => {
    const [writer, log] = open(t)
    await writer.append('old')
    const [all, ahead] = [log.follow(), log.follow({ from: writer.put('new') + 1 })]
    t.is((await all.next()).value.data.toString(), 'old')
    const pending = Promise.all([all.next(), all.next(), ahead.next()])
    writer.put('newer')
    t.is(await Promise.race([pending, sleep(100, 'waiting')]), 'waiting')
    writer.flushSync()
    t.deepEqual(
      (await pending).map(({ value }) => value.data.toString()),
      ['new', 'newer', 'newer'],
    )
  })

  test(`a waiting follower ends by its signal, by return() or by the close (readOnly: ${readOnly})`, async (t) => {
    const [, log] = open(t)
    const [controller, reason] = [new AbortController(), new Error('enough')]
    const followers = [log.follow({ signal: controller.signal }), log.follow(), log.follow()]
    const [aborted, returned, closed] = followers.map((follower) => follower.next())
    await new Promise(setImmediate)
    controller.abort(reason)
    await t.throwsAsync(aborted, { is: reason })
    await t.throwsAsync(log.follow({ signal: controller.signal }).next(), { is: reason })
    await followers[1].return()
    t.true((await returned).done)
    log.closeSync()
    await t.throwsAsync(closed, { code: 'ERR_CLOSED' })
  })
}

for (const [place, start, readOnly] of [
  ['process', inProcess, true],
  ['worker', inWorker, false],
]) {
  test(`a follower in another ${place} gets every record, across segments, trims and reopenings`, async (t) => {
    const options = { segmentSize: 64 * KIB }
    let log = scratchLog(t, options)
    const follow = async (path, isReadOnly) => {
      let count = 0
      for await (const { data, next } of AppendLog.openSync(path, { readOnly: isReadOnly }).follow()) {
        assert(data.equals(nthRecord(count)))
        if (++count % 100 === 0) tellParent(next)
        if (count === 300) return count
      }
    }
    const follower = start(t, follow, [log.path, readOnly])
    for (let count = 0; count < 300;) {
      await log.append(nthRecord(count))
      if (++count % 100 > 0) continue
      await log.trim(await follower.hear())
      await log.close()
      log = closing(t, AppendLog.openSync(log.path, options))
    }
    t.is(await follower.result(), 300)
  })
}

test('a follower that is catching up lets the event loop turn', async (t) => {
  const log = scratchLog(t)
  for (let bytes = 0; bytes < MIB; bytes += KIB) log.put(Buffer.alloc(KIB))
  await log.append('')
  let hasTurned = false
  for await (const { address, data } of log.follow()) {
    if (address === 0) setImmediate(() => (hasTurned = true))
    if (data.length === 0) break
  }
  t.true(hasTurned)
})

linuxTest('a follower reads on another thread, also to find where a record starts', async (t) => {
  const follow = async (path) => {
    const log = AppendLog.openSync(path)
    for (const size of [10 * MIB, 5, 10 * MIB]) await log.append(Buffer.alloc(size))
    const followers = [log, AppendLog.openSync(path, { readOnly: true })].map((it) =>
      it.follow({ from: MIB }),
    )
    setFault('main-thread-reads-fail')
    const steps = await Promise.all([...followers, ...followers].map((follower) => follower.next()))
    setFault('main-thread-reads-fail', false)
    return steps.map(({ value }) => value.data.length)
  }
  t.deepEqual(await onFaultyDisk(t, follow), [5, 5, 10 * MIB, 10 * MIB])
})
