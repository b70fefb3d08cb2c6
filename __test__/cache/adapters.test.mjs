// The stores for Express, under their real frameworks.

import { promisify } from 'node:util'

import test from 'ava'
import { SharedCache } from 'bytekeel'
import { KeyvBytekeel } from 'bytekeel/keyv'
import { RateLimitStore } from 'bytekeel/rate-limit'
import { SessionStore } from 'bytekeel/session'
import express from 'express'
import { rateLimit } from 'express-rate-limit'
import session from 'express-session'

import { failureOf, linger, MIB, sleep, tellParent, warningsOf } from '../support/common.mjs'
import { inProcess } from '../support/processes.mjs'
import { closing, scratchName } from '../support/scratch.mjs'
import { serving } from '../support/servers.mjs'

// Several of these fill a cache on purpose.
process.removeAllListeners('warning')

function stored(t, Store, options, name = scratchName(t)) {
  const store = new Store(name, { maxBytes: MIB, ...options })
  closing(t, store.cache)
  return store
}

const callerOf =
  (store) =>
  (name, ...args) =>
    promisify(store[name]).call(store, ...args)

function fill({ cache }) {
  for (const size of [900, 0])
    failureOf(() => Array.from({ length: 9000 }, (_, id) => cache.set(`${size} ${id}`, 'x'.repeat(size))))
}

test('Express servers in three processes share one limit, and each session', async (t) => {
  const serve = async (name) => {
    const modules = [
      'express',
      'express-rate-limit',
      'express-session',
      'bytekeel/rate-limit',
      'bytekeel/session',
    ]
    const [express, { rateLimit }, session, limits, sessions] = await Promise.all(
      modules.map((it) => import(it)),
    )
    const app = express.default()
    app.get('/limited', rateLimit({ limit: 50, store: new limits.RateLimitStore(name) }), (_, response) =>
      response.end(),
    )
    app.use(
      session.default({
        secret: 's',
        resave: false,
        saveUninitialized: false,
        store: new sessions.SessionStore(name),
      }),
    )
    app.get('/visit', (request, response) =>
      response.json((request.session.visits = (request.session.visits ?? 0) + 1)),
    )
    app.get('/leave', (request, response) => request.session.destroy(() => response.end()))
    const server = app.listen(0, '127.0.0.1', () => tellParent(server.address().port))
    await linger()
  }
  const name = scratchName(t)
  const ports = await Promise.all([0, 1, 2].map(() => inProcess(t, serve, [name]).hear()))
  const ask = (index, path, cookie = '') =>
    fetch(`http://127.0.0.1:${ports[index % 3]}/${path}`, { headers: { cookie } })
  const responses = await Promise.all(Array.from({ length: 120 }, (_, index) => ask(index, 'limited')))
  t.deepEqual(
    [200, 429].map((code) => responses.filter(({ status }) => status === code).length),
    [50, 70],
  )
  const cookie = (await ask(0, 'visit')).headers.get('set-cookie').split(';')[0]
  for (let visits = 2; visits < 8; visits++) t.is(await (await ask(visits, 'visit', cookie)).json(), visits)
  await ask(1, 'leave', cookie)
  t.is(await (await ask(2, 'visit', cookie)).json(), 1)
})

test("a limit's window starts with the first hit, and hits can be taken back", async (t) => {
  const [store, long] = [stored(t, RateLimitStore), 'x'.repeat(9000)]
  store.init({ windowMs: 60_000 })
  await store.decrement('a')
  for (const key of ['a', 'a', 'a', long, 'b']) await store.increment(key)
  await Promise.all([store.decrement('a'), store.resetKey('b')])
  const hits = await Promise.all(['a', long, 'b'].map((key) => store.get(key)))
  t.deepEqual(
    hits.map((it) => it?.totalHits),
    [2, 1, undefined],
  )
  t.true(hits[0].resetTime > Date.now() && hits[0].resetTime <= Date.now() + 60_000)
  await store.resetAll()
  store.init({ windowMs: 5 })
  await store.increment('a').then(() => sleep(20))
  t.deepEqual([(await store.increment('a')).totalHits, store.cache.options.evict], [1, false])
})

test('a session lasts as long as its cookie, and a full store reports it and loses none', async (t) => {
  const store = stored(t, SessionStore)
  const call = callerOf(store)
  const lasting = (ms) => ({ cookie: { expires: new Date(Date.now() + ms) } })
  await Promise.all([
    call('set', 'a', lasting(60_000)),
    call('set', 'b', { cookie: {} }),
    call('set', 'c', lasting(-1)),
  ])
  await Promise.all([call('touch', 'a', lasting(600_000)), call('touch', 'c', lasting(600_000))])
  t.true(store.cache.ttl('session:a') > 60_000 && store.cache.ttl('session:b') <= 86_400_000)
  t.deepEqual([Object.keys(await call('all')).toSorted(), await call('get', 'c')], [['a', 'b'], null])
  const outcomes = await Promise.allSettled(
    Array.from({ length: 2000 }, (_, id) => call('set', `${id}`, { cookie: {}, cart: 'x'.repeat(900) })),
  )
  t.is(outcomes.at(-1).reason.code, 'ERR_OUT_OF_MEMORY')
  t.is(await call('length'), 2 + outcomes.filter(({ status }) => status === 'fulfilled').length)
  await call('clear')
  t.is(await call('length'), 0)
})

test('a session that cannot be saved is not served as it was, and a full store still renews one', async (t) => {
  const store = stored(t, SessionStore)
  const call = callerOf(store)
  for (const id of ['a', 'b']) await call('set', id, { cookie: {}, user: 'ada', cart: 'x'.repeat(50_000) })
  fill(store)
  await call('touch', 'a', { cookie: { expires: new Date(Date.now() + 60_000) } })
  t.true((await call('get', 'a')).user === 'ada' && store.cache.ttl('session:a') <= 60_000)
  await t.throwsAsync(call('set', 'b', { cookie: {}, cart: 'x'.repeat(100_000) }), {
    code: 'ERR_OUT_OF_MEMORY',
  })
  t.deepEqual([await call('get', 'b'), await call('ids')], [null, ['a']])
})

test('touch saves the cookie, and nothing else of what its request has seen', async (t) => {
  const call = callerOf(stored(t, SessionStore))
  const cookie = { originalMaxAge: 60_000, expires: new Date(Date.now() + 60_000).toJSON() }
  await call('set', 'id', { cookie: {}, cart: 'newer' })
  await call('touch', 'id', { cookie, cart: 'older' })
  t.deepEqual(await call('get', 'id'), { cookie, cart: 'newer' })
})

test('an active rolling session that is saved by hand stays, even if its cookie runs out in the request', async (t) => {
  const store = stored(t, SessionStore)
  const app = express()
    .use(
      session({
        store,
        secret: 's',
        resave: false,
        saveUninitialized: false,
        rolling: true,
        cookie: { maxAge: 600_000 },
      }),
    )
    .get('/login', (request, response) => response.json((request.session.user = 'ada')))
    .get('/who', (request, response) => response.json(request.session.user ?? null))
    .get('/save', (request, response) => request.session.save(() => response.end()))
  const ask = await serving(t, app)
  const cookie = (await ask('/login')).headers.get('set-cookie').split(';')[0]
  const [key] = store.cache.keys()
  const stale = store.cache.get(key).replace(/"expires":"\d{4}/, '"expires":"2001')
  for (const path of ['/who', '/save']) {
    store.cache.set(key, stale)
    await (await ask(path, cookie)).text()
    t.true(new Date(JSON.parse(store.cache.get(key)).cookie.expires) > Date.now())
  }
  t.is(await (await ask('/who', cookie)).json(), 'ada')
})

for (const ending of ['returns', 'exits', 'closes', 'SIGTERM', 'SIGKILL']) {
  test(`sessions outlast an app that ends (${ending}), though a limiter created their cache and left last`, async (t) => {
    const run = async (name, how) => {
      const [{ RateLimitStore }, { SessionStore }] = await Promise.all(
        ['rate-limit', 'session'].map((it) => import(`bytekeel/${it}`)),
      )
      const [limits, sessions] = [new RateLimitStore(name, { maxBytes: MIB }), new SessionStore(name)]
      sessions.set('id', { cookie: {}, user: 'ada' })
      if (how === 'closes') for (const { cache } of [sessions, limits]) cache.close()
      if (how === 'exits') process.exit(0)
      if (how.startsWith('SIG')) process.kill(process.pid, how)
    }
    const name = scratchName(t)
    t.is(await inProcess(t, run, [name, ending]).ended, ending.startsWith('SIG') ? ending : 0)
    t.is((await callerOf(stored(t, SessionStore, {}, name))('get', 'id')).user, 'ada')
  })
}

test('persist is a session store’s default, and may be refused', (t) => {
  const outcomes = [{ persist: undefined }, { persist: false }].map((options) => {
    const store = stored(t, SessionStore, options)
    store.close()
    return SharedCache.remove(store.cache.name)
  })
  t.deepEqual(outcomes, [true, false])
})

test.serial('adapters that share a cache each have their own lifetime', async (t) => {
  const name = scratchName(t)
  const warnings = await warningsOf(async () => {
    for (const [index, ttlMs] of [10_000, 600_000, undefined].entries()) {
      const [sessions, keyv] = [
        stored(t, SessionStore, { ttlMs }, name),
        stored(t, KeyvBytekeel, { ttlMs }, name),
      ]
      await Promise.all([
        callerOf(sessions)('set', `${index}`, { cookie: {} }),
        keyv.setMany([{ key: `${index}`, value: '' }]),
      ])
      const lifetimes = [`session:${index}`, `keyv::${index}`].map(
        (key) => Math.ceil(keyv.cache.ttl(key) / 10_000) * 10_000,
      )
      t.deepEqual(lifetimes, [ttlMs ?? 86_400_000, ttlMs ?? Infinity])
    }
  })
  t.deepEqual(warnings, [])
})

test.serial(
  'an adapter’s default does not stop another’s cache from evicting, and the program is told',
  async (t) => {
    const name = scratchName(t)
    SharedCache.open(name, { maxBytes: MIB, persist: true }).close()
    const warnings = await warningsOf(() => t.true(stored(t, RateLimitStore, {}, name).cache.options.evict))
    t.regex(`${warnings}`, /^BYTEKEEL_OPTION_IGNORED.*evict: false is ignored/)
  },
)

test.serial('limiters that would share their counts by accident are warned of, and no others', async (t) => {
  const limiters = async (stores) => {
    const logged = []
    const logger = { error: (error) => logged.push(error.code), warn: (error) => logged.push(error.code) }
    const warnings = await warningsOf(async () => {
      const app = express().use(...stores.map((store) => rateLimit({ store, logger })), (_, response) =>
        response.end(),
      )
      await (
        await serving(t, app)
      )('/')
    })
    return [...warnings.map((text) => text.split(' ')[0]), ...logged]
  }
  const onOneCache = (prefixes, name = scratchName(t)) =>
    prefixes.map((prefix) => stored(t, RateLimitStore, { prefix }, name))
  t.deepEqual(await limiters([0, 1].map(() => stored(t, RateLimitStore))), [])
  t.deepEqual(await limiters(onOneCache([undefined, 'login:'])), [])
  t.deepEqual(await limiters(onOneCache([undefined, undefined])), [
    'BYTEKEEL_LIMITS_COLLIDE',
    'ERR_ERL_DOUBLE_COUNT',
  ])
  const beside = stored(t, RateLimitStore)
  beside.cache.increment('rate-limit:127.0.0.1', 1, { ttlMs: 900_000 })
  t.deepEqual(await limiters([beside]), ['BYTEKEEL_LIMITS_COLLIDE'])
})

test.serial(
  'on a full cache a limiter counts new clients for all processes, and then alone, with a warning',
  async (t) => {
    const name = scratchName(t)
    const [store, other] = [0, 1].map(() => stored(t, RateLimitStore, { prefix: 'limit:' }, name))
    const hitsIn = async (stores, client) => {
      for (const each of stores) await each.increment(client)
      return (await store.get(client)).totalHits
    }
    await warningsOf(() => fill(store))
    t.deepEqual(
      await warningsOf(async () => {
        for (let client = 0; client < 300; client++) t.is(await hitsIn([store, other], `${client}`), 2)
      }),
      [],
    )
    const warnings = await warningsOf(async () => {
      for (let client = 300; client < 3000; client++) t.is(await hitsIn([store, store], `${client}`), 2)
    })
    t.true(warnings.length > 0 && warnings.every((text) => text.startsWith('BYTEKEEL_LIMIT_PER_PROCESS')))
    await Promise.all([store.decrement('2999'), store.resetKey('2998')])
    t.deepEqual(
      [await hitsIn([], '2999'), await store.get('2998'), await hitsIn([other], '0')],
      [1, undefined, 3],
    )
  },
)

test('a count that was set by hand counts on, and ends with a window', async (t) => {
  const store = stored(t, RateLimitStore)
  store.cache.set('rate-limit:client', '7')
  t.true((await store.increment('client')).totalHits === 8 && store.cache.ttl('rate-limit:client') <= 60_000)
})

test('a long clear deletes nothing that was saved after it, and is finished by close', async (t) => {
  const store = stored(t, SessionStore, { maxBytes: 64 * MIB })
  const [call, ids] = [callerOf(store), Array.from({ length: 100 }, (_, id) => `${id}`)]
  const fillUp = () =>
    store.cache.setMany(Array.from({ length: 200_000 }, (_, id) => [`session:old ${id}`, '{}']))
  fillUp()
  await Promise.all([call('clear'), ...ids.map((id) => call('set', id, { cookie: {} }))])
  t.deepEqual((await call('ids')).toSorted(), ids.toSorted())
  fillUp()
  await Promise.all([call('clear'), store.close()])
  t.is(closing(t, SharedCache.open(store.cache.name)).size, 0)
})
