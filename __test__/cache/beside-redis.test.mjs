// The same seeded requests go to an app on our stores, and to one on connect-redis and rate-limit-redis.

import { RateLimitStore } from 'bytekeel/rate-limit'
import { SessionStore } from 'bytekeel/session'
import { RedisStore as RedisSessions } from 'connect-redis'
import express from 'express'
import { rateLimit } from 'express-rate-limit'
import session from 'express-session'
import { RedisStore as RedisLimits } from 'rate-limit-redis'

import { MIB, seeded, sleep } from '../support/common.mjs'
import { closing, scratchName } from '../support/scratch.mjs'
import { redisClient, redisTest, serving } from '../support/servers.mjs'
import { SEED } from '../support/soak.mjs'

const HOUR_MS = 3_600_000
const call = (target, name, ...args) =>
  new Promise(
    (resolve, reject) =>
      void target[name](...args, (error, result) => (error ? reject(error) : resolve(result))),
  )

/** Ours, and then those on Redis. */
async function storesOf(t) {
  const [client, name] = [await redisClient(t), scratchName(t)]
  const ours = {
    sessions: new SessionStore(name, { maxBytes: 4 * MIB }),
    limits: new RateLimitStore(name),
    leftMs: (id) => ours.sessions.cache.ttl(`session:${id}`) ?? 0,
  }
  for (const { cache } of [ours.sessions, ours.limits]) closing(t, cache)
  const limits = new RedisLimits({ sendCommand: (...words) => client.sendCommand(words) })
  return [
    ours,
    { sessions: new RedisSessions({ client }), limits, leftMs: (id) => client.pTTL(`sess:${id}`) },
  ]
}

const ACTIONS = {
  look: () => {},
  login: async (request) => (
    await call(request.session, 'regenerate'),
    (request.session.user = request.query.n)
  ),
  add: ({ session, query }) => void (session.cart = [...(session.cart ?? []), 'é'.repeat(query.n * 300)]),
  save: ({ session, query }) => ((session.saved = query.n), call(session, 'save')),
  reload: ({ session }) => (
    (session.unsaved = true),
    call(session, 'reload').catch(({ message }) => message)
  ),
  remember: ({ session, query }) =>
    void (session.cookie.maxAge = (session.hours = 2 + Number(query.n)) * HOUR_MS),
  expire: ({ session }) => void ((session.isOver = true), (session.cookie.maxAge = -HOUR_MS)),
  logout: ({ session }) => call(session, 'destroy'),
  count: ({ sessionStore }) => call(sessionStore, 'length'),
  ids: async ({ sessionStore }) => (await call(sessionStore, 'ids')).toSorted(),
  all: async ({ sessionStore }) =>
    Object.values(await call(sessionStore, 'all'))
      .map(({ user }) => `${user}`)
      .toSorted(),
  clear: async ({ sessionStore, query }) => void (query.n === '0' && (await call(sessionStore, 'clear'))),
}

for (const options of [
  { resave: false, saveUninitialized: false },
  { resave: false, saveUninitialized: false, rolling: true, cookie: { maxAge: HOUR_MS } },
  { resave: true, saveUninitialized: true, cookie: { maxAge: HOUR_MS } },
]) {
  redisTest(`sessions behave alike with ${JSON.stringify(options)} (seed ${SEED})`, async (t) => {
    const replay = async ({ sessions, leftMs }) => {
      let lastId = 0
      const app = express()
        .use(session({ ...options, store: sessions, secret: 's', genid: () => `id${++lastId}` }))
        .get('/:action', (request, response) =>
          Promise.resolve(ACTIONS[request.params.action](request)).then((result) =>
            response.json([result, request.sessionID, { ...request.session, cookie: undefined }]),
          ),
        )
      const [ask, below, cookies, seen] = [await serving(t, app), seeded(SEED), [], []]
      for (let step = 0; step < 500; step++) {
        const [browser, action] = [below(6), Object.keys(ACTIONS)[below(16)] ?? 'look']
        const response = await ask(`/${action}?n=${below(5)}`, cookies[browser])
        const [body, cookie] = [await response.json(), response.headers.get('set-cookie')?.split(';')[0]]
        cookies[browser] = cookie ?? cookies[browser]
        seen.push([action, body, cookie, Math.round(Math.max(0, await leftMs(body[1])) / HOUR_MS)])
      }
      return seen
    }
    const [ours, theirs] = await Promise.all((await storesOf(t)).map(replay))
    t.true(ours.filter(([action, body]) => action === 'look' && body[2].user).length > 10)
    for (const [step, seen] of ours.entries()) t.deepEqual(seen, theirs[step], `step ${step}`)
  })
}

redisTest(`limits behave alike (seed ${SEED})`, async (t) => {
  const replay = async ({ limits }) => {
    const keyGenerator = ({ query }) => query.client
    const limiter = rateLimit({
      store: limits,
      limit: 5,
      windowMs: HOUR_MS,
      keyGenerator,
      skipSuccessfulRequests: true,
    })
    const app = express().get('/:status', limiter, ({ params }, response) =>
      response.sendStatus(Number(params.status)),
    )
    // A hit is taken back after its response has gone.
    const [decrement, takenBack] = [limits.decrement.bind(limits), []]
    limits.decrement = (key) => takenBack.push(decrement(key))
    const [ask, below, seen] = [await serving(t, app), seeded(SEED), []]
    for (let step = 0; step < 500; step++) {
      const client = ['a', 'é', '::1', 'x'.repeat(5000)][below(4)]
      if (below(12) === 0) await limiter.resetKey(client)
      const { status, headers } = await ask(`/${[200, 401][below(2)]}?client=${client}`)
      await sleep(1).then(() => Promise.all(takenBack))
      const { totalHits, resetTime } = await limiter.getKey(client)
      seen.push([
        status,
        headers.get('x-ratelimit-remaining'),
        totalHits,
        Math.round((resetTime - Date.now()) / HOUR_MS),
      ])
    }
    return seen
  }
  const [ours, theirs] = await Promise.all((await storesOf(t)).map(replay))
  t.is(new Set(ours.map(([status]) => status)).size, 3)
  t.deepEqual(ours, theirs)
})

redisTest('they differ where the manual says so', async (t) => {
  const probe = async ({ sessions, limits }) => {
    await limits.init({ windowMs: 300 })
    await limits.increment('ended').then(() => sleep(350))
    await limits.decrement('unknown')
    await call(sessions, 'set', 'id', { cookie: {} })
    await call(sessions, 'touch', 'id', { cookie: { originalMaxAge: 7 } })
    return [
      (await limits.increment('ended')).totalHits,
      (await limits.get('unknown'))?.totalHits,
      (await call(sessions, 'get', 'id')).cookie,
      await call(sessions, 'all'),
    ]
  }
  const cookie = { originalMaxAge: 7 }
  t.deepEqual(await Promise.all((await storesOf(t)).map(probe)), [
    [1, undefined, cookie, { id: { cookie } }],
    [1, -1, {}, [{ id: 'id', cookie: {} }]],
  ])
})
