// The batching Unix socket. Its sender packs length-prefixed messages into a reused buffer, and corks large ones
// behind their length. Its receiver reads through `onread` into one reused buffer, and hands on subarrays.

import { once } from 'node:events'
import { connect, createServer, type Socket } from 'node:net'
import { join } from 'node:path'

import type { Consume, Producer, Sink, Source, Transport } from './transport'

const PACK_BYTES = 128 * 2 ** 10
const LEAST_CORKED = 64 * 2 ** 10
const READ_BYTES = 2 ** 20
const PREFIX_BYTES = 4
const LARGEST_MESSAGE = 8 * 2 ** 20

async function produce(folder: string): Promise<Producer> {
  const address = join(folder, `${process.hrtime.bigint()}.sock`)
  const server = createServer().listen(address)
  const accepted = once(server, 'connection') as Promise<[Socket]>
  await once(server, 'listening')
  const pack = Buffer.alloc(PACK_BYTES, 1)
  return {
    address,
    async send(count: number, source: Source): Promise<void> {
      const [socket] = await accepted
      for (let index = 0; index < count;) {
        const first = source(index)
        if (first.length >= LEAST_CORKED) {
          index++
          await sendCorked(socket, first)
          continue
        }
        const [packed, used] = fill(pack, source, index, count)
        index = packed
        await new Promise((resolve: (error: unknown) => void): boolean =>
          socket.write(pack.subarray(0, used), resolve),
        )
      }
    },
    async close(): Promise<void> {
      const [socket] = await accepted
      socket.destroy()
      server.close()
    },
  }
}

/** Returns the index of the first message that is left, and the bytes used. */
function fill(pack: Buffer, source: Source, index: number, count: number): [number, number] {
  let used = 0
  for (; index < count; index++) {
    const message = source(index)
    if (used + PREFIX_BYTES + message.length > pack.length) break
    pack.set(message, pack.writeUInt32LE(message.length, used))
    used += PREFIX_BYTES + message.length
  }
  return [index, used]
}

async function sendCorked(socket: Socket, message: Buffer): Promise<void> {
  const prefix = Buffer.allocUnsafe(PREFIX_BYTES)
  prefix.writeUInt32LE(message.length)
  socket.cork()
  socket.write(prefix)
  socket.write(message)
  socket.uncork()
  if (socket.writableLength >= READ_BYTES) await once(socket, 'drain')
}

/** Reads land right behind the part of a message that has come, so a large one is never copied. */
class Unpacker {
  onMessage: (message: Buffer) => void = (): void => {}
  readonly #buffer = Buffer.alloc(LARGEST_MESSAGE + 2 * READ_BYTES, 1)
  #end = 0

  room(): Buffer {
    return this.#buffer.subarray(this.#end, this.#end + this.#wanted())
  }

  take(length: number): void {
    const buffer = this.#buffer
    const end = this.#end + length
    let start = 0
    while (start + PREFIX_BYTES <= end) {
      const next = start + PREFIX_BYTES + buffer.readUInt32LE(start)
      if (next > end) break
      this.onMessage(buffer.subarray(start + PREFIX_BYTES, next))
      start = next
    }
    if (start > 0) buffer.copyWithin(0, start, end)
    this.#end = end - start
  }

  /** The rest of a large message and the next prefix, so that little is left to move. */
  #wanted(): number {
    const size = this.#end >= PREFIX_BYTES ? this.#buffer.readUInt32LE(0) : 0
    return size >= READ_BYTES ? size + 2 * PREFIX_BYTES - this.#end : READ_BYTES
  }
}

async function consume(path: string): Promise<Consume> {
  const unpacker = new Unpacker()
  const callback = (length: number): boolean => {
    unpacker.take(length)
    return true
  }
  await once(connect({ path, onread: { buffer: (): Buffer => unpacker.room(), callback } }), 'connect')
  return (count: number, _size: number, sink: Sink): Promise<void> =>
    new Promise((resolve: () => void): void => {
      unpacker.onMessage = (message: Buffer): void => {
        sink(message, message.length)
        if (--count === 0) resolve()
      }
    })
}

export const socket: Transport = { produce, consume }
