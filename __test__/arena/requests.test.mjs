// What a request does in shared memory alone. The rest is in ../messaging.

import fs from 'node:fs'

import test from 'ava'
import { SharedArena } from 'bytekeel'

import { filesOf, firstOf, gate, KIB, MIB, tellParent, until } from '../support/common.mjs'
import { untilClosed } from '../support/messaging.mjs'
import { inProcess, linuxTest } from '../support/processes.mjs'
import { closing, scratchArena } from '../support/scratch.mjs'

linuxTest('a closed or dead caller leaves no reply queue and no reply', async (t) => {
  const arena = scratchArena(t, { decayMs: 0 })
  const [channel, queues] = [
    arena.channel('c'),
    () => filesOf(arena.name).filter((file) => file.includes('_chan_')),
  ]
  const call = (name) => SharedArena.attach(name).channel('c').request('x')
  const caller = inProcess(t, call, [arena.name])
  await channel.serve(() => (caller.signal('SIGSTOP'), channel.end(), Buffer.alloc(200 * KIB)))
  t.is(queues().length, 2)
  await caller.kill()
  await until(() => queues().length === 1 && arena.chunks().length === 0)
  const other = SharedArena.attach(arena.name)
  await t.throwsAsync(other.channel('d').request('x', { timeoutMs: 1 }), { message: /no server/ })
  other.close()
  t.is(queues().length, 2)
})

test('a request that expires, or whose channel is removed, is rejected; any receiving call answers one', async (t) => {
  const arena = scratchArena(t)
  const other = closing(t, SharedArena.attach(arena.name))
  await t.throwsAsync(arena.channel('brief', { ttlMs: 1 }).request('x'), { code: 'ERR_HANDLE_EXPIRED' })
  const removed = arena.channel('removed').request('x')
  other.removeChannel('removed')
  await t.throwsAsync(removed, { code: 'ERR_CLOSED', message: /removed/ })
  const asked = [...'abc'].map((text) => arena.channel('c').request(text))
  t.is(`${other.resolve(other.channel('c').tryReceive())}`, 'a')
  t.is(`${await firstOf(other.channel('c').messages(), 1)}`, 'b')
  t.is(`${await firstOf(other.channel('c').batches(), 1)}`, 'c')
  t.deepEqual(await Promise.all(asked), [undefined, undefined, undefined])
})

test('a stopped caller whose replies fill the arena holds up no other', async (t) => {
  const arena = scratchArena(t, { chunkSize: MIB, maxChunks: 16 })
  const call = async (name) => {
    const channel = SharedArena.attach(name).channel('c')
    const replies = Array.from({ length: 200 }, () =>
      channel.request('large').then(
        ({ length }) => length,
        ({ code }) => code,
      ),
    )
    tellParent('sent')
    return [...new Set(await Promise.all(replies))]
  }
  const [channel, caller] = [arena.channel('c'), inProcess(t, call, [arena.name])]
  await caller.hear()
  await caller.stop()
  const serving = channel.serve((request) => (`${request}` === 'large' ? Buffer.alloc(500 * KIB) : request))
  t.is(`${await channel.request('small')}`, 'small')
  caller.signal('SIGCONT')
  t.deepEqual(await caller.result(), [500 * KIB, 'ERR_OUT_OF_MEMORY'])
  channel.end()
  await serving
})

linuxTest(
  'a request that is finished as a plain message, as an earlier release does, is rejected',
  async (t) => {
    const arena = scratchArena(t)
    const [channel, held] = [arena.channel('c'), gate()]
    const [lost, kept, queued] = ['lost', 'kept', 'queued'].map((text) => channel.request(text))
    // Clears the mark of the first cell's ticket.
    const file = fs.openSync(`/dev/shm/${arena.name}_chan_0`, 'r+')
    fs.writeSync(file, Buffer.of(0), 0, 1, 640 + 6 * 8 + 3)
    fs.closeSync(file)
    untilClosed(channel.serve((request) => (`${request}` === 'kept' ? held : request)))
    await t.throwsAsync(lost, { code: 'ERR_CLOSED', message: /without a reply/ })
    held.resolve('at last')
    t.deepEqual([`${await kept}`, `${await queued}`], ['at last', 'queued'])
  },
)
