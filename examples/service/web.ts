// A web instance: sessions, a rate limit, a cached page, uploads, and a socket for each user.

import cluster from 'node:cluster'
import { randomUUID } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'

import { Queue } from 'bullmq'
import { SharedCache } from 'bytekeel'
import express, { type Request, type Response } from 'express'
import { rateLimit } from 'express-rate-limit'
import session from 'express-session'
import { Server, type Socket } from 'socket.io'

import { logger, NAME, openParts, photos } from './shared'

declare module 'express-session' {
  interface SessionData {
    user: string
  }
}

async function main(): Promise<void> {
  const { sessions, limits, uploads, connection, adapter } = await openParts()
  const pages = SharedCache.open(`${NAME}-pages`, { valueEncoding: 'utf8' })
  const prints = new Queue('prints', {
    connection,
    defaultJobOptions: { delay: 200, attempts: 5, backoff: 100, removeOnComplete: true },
  })
  const withSession = session({
    store: sessions,
    secret: `${process.env.SECRET}`,
    resave: false,
    saveUninitialized: false,
  })
  const limit = rateLimit({ windowMs: 600_000, limit: 100, store: limits })
  const render = (): Promise<string> => sleep(200, `a slow page, rendered by ${process.pid}`)

  const server = express()
    .use(withSession)
    .get('/page', limit, async (_: Request, response: Response): Promise<void> => {
      response.send(await pages.fetch('/page', render, { ttlMs: 600_000 }))
    })
    .post('/login/:user', (request: Request<{ user: string }>, response: Response): void => {
      request.session.user = request.params.user
      response.end()
    })
    .post(
      '/photos',
      express.raw({ limit: '20mb' }),
      async ({ session: { user }, body }: Request, response: Response): Promise<void> => {
        if (user === undefined) return void response.sendStatus(401)
        const key = `${encodeURIComponent(user)}/${randomUUID()}`
        const digest = `${await uploads.request(body, { timeoutMs: 60_000 })}`
        photos.put(key, { digest })
        await prints.add('print', { user, key })
        logger.info({ key }, 'uploaded')
        response.json({ key, digest })
      },
    )
    .listen(Number(process.env.PORT ?? 3000), '127.0.0.1', (): unknown => process.send?.('ready'))

  const io = new Server(server, { adapter, transports: ['websocket'] })
  io.engine.use(withSession)
  io.on('connection', (socket: Socket): unknown =>
    socket.join(`user ${(socket.request as Request).session.user}`),
  )

  // pm2 sends this at a reload. Closing lets the requests under way finish.
  process.once('SIGINT', (): unknown => io.close().then((): unknown => cluster.worker?.disconnect()))
  // pm2 may have handed over one more connection, which an exit before the disconnect would leave hanging.
  process.once('disconnect', (): never => process.exit())
}

void main()
