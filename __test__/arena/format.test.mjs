// The layouts, read as another program would read them.

import { spawn } from 'node:child_process'
import { once } from 'node:events'
import fs from 'node:fs'
import { gunzipSync } from 'node:zlib'

import { SharedArena } from 'bytekeel'

import { filesOf, KIB, patterned } from '../support/common.mjs'
import { inProcess, linuxTest, namespaceTest, testIf, withSharedMemory } from '../support/processes.mjs'
import { closing, scratchArena, scratchName } from '../support/scratch.mjs'

linuxTest('the control object and the chunks have their documented layout', (t) => {
  const arena = scratchArena(t)
  const first = arena.append('first')
  const handle = arena.append('second')
  arena.acknowledge(first)

  const control = fs.readFileSync(`/dev/shm/${arena.name}_ctrl`)
  t.is(control.readBigUInt64LE(0), 0x444d_5850_5f4f_5646n)
  const generationCounter = (handle.generation + 1) >>> 0
  t.deepEqual(
    [8, 12, 16, 20, 24].map((at) => control.readUInt32LE(at)),
    [3, 64 * KIB, 0, 1, generationCounter],
  )

  const chunk = fs.readFileSync(`/dev/shm/${arena.name}_data_${handle.pageId}`)
  t.is(chunk.length, 64 + 64 * KIB)
  t.deepEqual(
    [0, 4, 8, 12].map((at) => chunk.readUInt32LE(at)),
    [48, handle.generation, 2, 1],
  )
  t.true(Math.abs(Number(chunk.readBigUInt64LE(16)) - Date.now()) < 60_000)
  t.is(Number(chunk.readBigUInt64LE(24)), first.timestamp)
  t.is(chunk.toString('utf8', 64 + handle.offset, 64 + handle.offset + handle.size), 'second')
})

const fixtureTest = testIf(
  process.platform === 'linux' && process.arch === 'x64',
  'needs Linux with 4 KiB pages',
)

function arenaFrom(t, fixtureName) {
  const [name, fixture] = [scratchName(t), new URL(`../fixtures/${fixtureName}/`, import.meta.url)]
  for (const file of fs.readdirSync(fixture).filter((part) => part.endsWith('.gz'))) {
    const bytes = gunzipSync(fs.readFileSync(new URL(file, fixture)))
    fs.writeFileSync(`/dev/shm/${name}_${file.replace('.gz', '')}`, bytes)
  }
  return { name, ...JSON.parse(fs.readFileSync(new URL('handles.json', fixture))) }
}

fixtureTest('a persistent arena of format version 2 opens whole', async (t) => {
  const { name, released, forTwo } = arenaFrom(t, 'arena-v2')
  SharedArena.attach(name).close()
  const arena = closing(t, SharedArena.attach(name))
  t.like(arena.options, { chunkSize: 64 * KIB, maxChunks: 4, ttlMs: Infinity, persist: true })
  t.is(arena.resolve(released), undefined)
  t.deepEqual(arena.resolve(forTwo), patterned(100))
  t.deepEqual(
    [1, 2, 3].map(() => arena.acknowledge(forTwo)),
    [true, true, false],
  )

  const [channel, texts] = [arena.channel('jobs'), []]
  await channel.send('new')
  channel.end()
  for await (const message of channel.messages()) texts.push(message.toString())
  t.deepEqual(texts, ['second', 'third', 'new'])
})

fixtureTest('an upgrade that was cut short is done again', (t) => {
  const { name } = arenaFrom(t, 'arena-v2')
  const control = fs.readFileSync(`/dev/shm/${name}_ctrl`)
  control.writeUInt32LE(3, 8)
  control.write('BKUPGRAD', 112)
  fs.writeFileSync(`/dev/shm/${name}_ctrl`, Buffer.concat([control, patterned(8 * KIB)]))
  fs.writeFileSync(`/dev/shm/${name}_chan_0`, '')
  const arena = closing(t, SharedArena.attach(name))
  t.is(`${arena.resolve(arena.channel('jobs').tryReceive())}`, 'second')
})

namespaceTest('--mount')('an upgrade that lacks room leaves format version 2 as it was', async (t) => {
  const attach = async (fixture) => {
    const control = (await import('node:zlib')).gunzipSync(fs.readFileSync(fixture))
    fs.writeFileSync('/dev/shm/a_ctrl', control)
    failureOf(() => fs.writeFileSync('/dev/shm/other', Buffer.alloc(MIB)))
    assert.throws(() => SharedArena.attach('a'), { code: 'ERR_OUT_OF_MEMORY' })
    return fs.readFileSync('/dev/shm/a_ctrl').equals(control)
  }
  const fixture = `${import.meta.dirname}/../fixtures/arena-v2/ctrl.gz`
  t.true(await inProcess(t, attach, [fixture], { prefix: withSharedMemory('size=1m') }).result())
})

fixtureTest(
  'an arena of format version 2 that the earlier release has open is refused and untouched',
  async (t) => {
    const { name } = arenaFrom(t, 'arena-v2')
    const [path, contents] = [
      `/dev/shm/${name}_ctrl`,
      () => filesOf(name).map((file) => fs.readFileSync(`/dev/shm/${file}`)),
    ]
    // That release holds a shared lock on the whole file.
    const hold = `import fcntl, sys; f = open('${path}', 'r+'); fcntl.lockf(f, fcntl.LOCK_SH); print(flush=True); input()`
    const [holder, before] = [spawn('python3', ['-c', hold]), contents()]
    t.teardown(() => holder.kill() && once(holder, 'exit'))
    await once(holder.stdout, 'data')
    for (const call of ['attach', 'open']) {
      t.throws(() => SharedArena[call](name), { code: 'ERR_UNSUPPORTED_FORMAT', message: /earlier release/ })
    }
    t.deepEqual(contents(), before)
  },
)

fixtureTest(
  'a persistent arena of format version 3 opens whole, with what a killed consumer held',
  async (t) => {
    const { name, kept } = arenaFrom(t, 'arena-v3')
    const arena = closing(t, SharedArena.attach(name))
    const [channel, seen] = [arena.channel('jobs'), []]
    t.deepEqual(arena.resolve(kept), patterned(100))
    t.like(channel.stats(), { queued: 3, inFlight: 0, senders: 0, receivers: 0, redelivered: 1 })
    await channel.consume((message, { attempt }) => seen.push(`${message} ${attempt}`))
    t.deepEqual(seen, ['held 3', 'third 1', 'fourth 1'])
  },
)

fixtureTest(
  'an arena with a topic and requests opens whole, after all its processes were killed',
  async (t) => {
    const arena = closing(t, SharedArena.attach(arenaFrom(t, 'arena-v3-messaging').name))
    const [topic, channel, seen] = [arena.topic('news'), arena.channel('jobs'), []]
    t.deepEqual([arena.channels(), topic.stats()], [['jobs'], { subscribers: 0, published: 3, missed: 0 }])
    const subscription = topic.subscribe()
    await topic.publish(Buffer.alloc(1000))
    await t.throwsAsync(topic.publish('past its maxBytes', { timeoutMs: 20 }), { code: 'ERR_TIMEOUT' })
    t.is((await subscription.next()).value.length, 1000)
    const reply = channel.request('new')
    channel.end()
    await channel.serve((message) => (seen.push(`${message}`), message))
    t.deepEqual([seen, `${await reply}`], [['plain', 'new'], 'new'])
  },
)

linuxTest('memory is claimed as an object grows, not at its first touch', (t) => {
  const arena = scratchArena(t)
  arena.channel('untouched')
  const { blocks, size } = fs.statSync(`/dev/shm/${arena.name}_chan_0`)
  t.true(size > 256 * KIB && blocks * 512 >= size)
})
