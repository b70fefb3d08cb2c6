// The stores for Express, under their real frameworks.

import { promisify } from 'node:util'

import test from 'ava'
import { RateLimitStore } from 'bytekeel/rate-limit'
import { SessionStore } from 'bytekeel/session'

import { linger, MIB, sleep, tellParent } from '../support/common.mjs'
import { inProcess } from '../support/processes.mjs'
import { closing, scratchName } from '../support/scratch.mjs'

function stored(t, Store, options) {
  const store = new Store(scratchName(t), { maxBytes: MIB, ...options })
  closing(t, store.cache)
  return store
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
  const call = (name, ...args) => promisify(store[name]).call(store, ...args)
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
