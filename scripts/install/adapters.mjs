// Uses each subpath of the package, which `import` and `require` must agree on.

import assert from 'node:assert/strict'
import { createRequire } from 'node:module'
import { promisify } from 'node:util'

import { createBytekeelBackend } from 'bytekeel/bullmq'
import { KeyvBytekeel } from 'bytekeel/keyv'
import { BytekeelLevel } from 'bytekeel/level'
import { RateLimitStore } from 'bytekeel/rate-limit'
import { RedisArena } from 'bytekeel/redis'
import { SessionStore } from 'bytekeel/session'
import { createAdapter } from 'bytekeel/socket.io'

const [require, name] = [createRequire(import.meta.url), `a${process.pid}`]
const classes = {
  bullmq: createBytekeelBackend,
  keyv: KeyvBytekeel,
  level: BytekeelLevel,
  'rate-limit': RateLimitStore,
  redis: RedisArena,
  session: SessionStore,
  'socket.io': createAdapter,
}
for (const [path, Class] of Object.entries(classes))
  assert.equal(require(`bytekeel/${path}`)[Class.name], Class)

for (const store of [new KeyvBytekeel(`${name}k`), new BytekeelLevel('level')]) {
  await (store.put ?? store.set).call(store, 'key', 'value')
  assert.equal(await store.get('key'), 'value')
}

const limits = new RateLimitStore(name)
limits.init({ windowMs: 60_000 })
assert.equal((await limits.increment('client')).totalHits, 1)

const sessions = new SessionStore(name, { persist: false })
await promisify(sessions.set).call(sessions, 'id', { user: 'someone' })
assert.deepEqual(await promisify(sessions.get).call(sessions, 'id'), { user: 'someone' })

const adapter = createAdapter(`${name}s`)({ name: '/', server: {} })
assert.equal(await adapter.serverCount(), 1)
await adapter.close()

await assert.rejects(RedisArena.open(name, { socket: { path: 'absent' } }), { systemCode: 'ENOENT' })
const queue = new (require('bullmq').Queue)('q', { connection: 'queues' }, createBytekeelBackend)
assert.equal((await queue.add('job', {})).id, '1')
await queue.close()
console.log('proved')
