// Awaits each kind of promise that the package makes. Test runners call it with their fake timers on.

const assert = require('node:assert/strict')
const { join } = require('node:path')

async function awaitEachKind(folder, name) {
  const { AppendLog, PathTree, SharedArena, SharedCache } = require('bytekeel')
  const { BytekeelLevel } = require('bytekeel/level')
  const { SessionStore } = require('bytekeel/session')

  const log = await AppendLog.open(join(folder, 'log'))
  const reader = await AppendLog.open(join(folder, 'log'), { readOnly: true })
  const followed = reader.follow().next()
  await log.append('record')
  assert.equal(String((await followed).value.data), 'record')
  await Promise.all([log.close(), reader.close()])

  const tree = await PathTree.open(join(folder, 'tree'))
  tree.put('key', 'value')
  await tree.flush()
  await tree.close()

  // Long enough to have to yield to the event loop.
  const level = new BytekeelLevel(join(folder, 'level'))
  for (let index = 0; index < 20_000; index++) await level.put(`${index}`, 'value')
  await level.close()

  const arena = SharedArena.create(name)
  const channel = arena.channel('jobs')
  for (let index = 0; index < 50_000; index++) {
    await channel.send('message')
    arena.acknowledge(await channel.receive())
  }
  await assert.rejects(channel.receive({ timeoutMs: 5 }), { code: 'ERR_TIMEOUT' })
  arena.close()

  const [cache, other] = [SharedCache.open(name), SharedCache.open(name)]
  const held = other.tryLock('lock')
  await assert.rejects(
    cache.lock('lock', () => {}, { timeoutMs: 5 }),
    { code: 'ERR_TIMEOUT' },
  )
  const waiting = cache.lock('lock', () => 'mine')
  held.release()
  assert.equal(await waiting, 'mine')
  await new Promise((resolve) =>
    new SessionStore(name, { evict: true, persist: false }).get('nobody', resolve),
  )
}

module.exports = { awaitEachKind }
