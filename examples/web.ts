// A web server whose workers share sessions, a rate limit and cached pages, with no Redis. Any of them may be killed.
// Usage: node build/examples/web.js [PORT [NAME]]

import cluster, { type Address } from 'node:cluster'
import { randomUUID } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'

import { SharedCache } from 'bytekeel'
import { KeyvBytekeel } from 'bytekeel/keyv'
import { RateLimitStore } from 'bytekeel/rate-limit'
import { SessionStore } from 'bytekeel/session'
import express, { type Request, type Response } from 'express'
import { rateLimit } from 'express-rate-limit'
import session from 'express-session'
import { Keyv } from 'keyv'

declare module 'express-session' {
  interface SessionData {
    user: string
  }
}

const [port = '3000', name = 'web'] = process.argv.slice(2)
// Pages may be evicted, and sessions and limits may not. The primary opens the pages too, so they outlive every worker.
// The sessions stay by themselves, until SharedCache.remove().
const pages = SharedCache.open(`${name}-pages`, { valueEncoding: 'utf8' })
const sessions = new SessionStore(`${name}-state`)

if (cluster.isPrimary) {
  const secret = randomUUID()
  const fork = (): unknown => cluster.fork({ SECRET: secret })
  cluster.once('listening', (_: unknown, address: Address): void =>
    console.log(`http://127.0.0.1:${address.port}`),
  )
  cluster.on('exit', fork)
  for (let count = 0; count < 3; count++) fork()
} else {
  const lastSeen = new Keyv<number>({ store: new KeyvBytekeel(`${name}-pages`) })
  const limit = rateLimit({ windowMs: 600_000, limit: 100, store: new RateLimitStore(`${name}-state`) })
  const render = (): Promise<string> => sleep(200, `a slow page, rendered by ${process.pid}`)
  express()
    .use(
      session({ store: sessions, secret: `${process.env.SECRET}`, resave: false, saveUninitialized: false }),
    )
    .get('/login/:user', (request: Request<{ user: string }>, response: Response): void => {
      request.session.user = request.params.user
      response.end()
    })
    .get('/me', async ({ session: { user } }: Request, response: Response): Promise<void> => {
      if (user !== undefined) await lastSeen.set(user, Date.now(), 60_000)
      response.json({ user, worker: process.pid })
    })
    .get('/page', limit, async (_: Request, response: Response): Promise<void> => {
      response.send(await pages.fetch('/page', render, { ttlMs: 600_000 }))
    })
    .listen(Number(port), '127.0.0.1')
}
