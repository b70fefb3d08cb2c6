// A socket.io server on loopback, with our adapter or, if the place has a Redis socket, with the Redis adapter.

import { once } from 'node:events'
import { createServer } from 'node:http'

import { createAdapter } from 'bytekeel/socket.io'
import { Server } from 'socket.io'

export async function startSocketServer({ name, redis }) {
  const clients = redis === undefined ? [] : await connectTwice(redis)
  const adapter =
    redis === undefined
      ? createAdapter(name)
      : (await import('@socket.io/redis-adapter')).createAdapter(...clients)
  const http = createServer().listen(0, '127.0.0.1')
  const io = new Server(http, { adapter })
  await once(http, 'listening')
  let closed
  const close = () => (closed ??= io.close().then(() => Promise.all(clients.map((client) => client.close()))))
  return { io, port: http.address().port, close }
}

async function connectTwice(path) {
  const { createClient } = await import('redis')
  return Promise.all([1, 2].map(() => createClient({ socket: { path } }).connect()))
}
