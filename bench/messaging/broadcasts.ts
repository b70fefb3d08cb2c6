// One publisher and four subscribing processes.

import assert from 'node:assert/strict'
import { type ChildProcess, fork } from 'node:child_process'
import { once } from 'node:events'

import { createClient } from '@redis/client'
import { SharedArena } from 'bytekeel'

import { batchFor, connect, startRedis } from '../arena/transports/redis'
import { socket } from '../arena/transports/socket'
import type { Producer } from '../arena/transports/transport'
import { end } from '../children'
import { type Rates, recordOf } from '../contest'
import type { Context } from '../context'
import { printRates, sizeLabel } from '../report'
import { type Entrant, takeTurns } from './rounds'

type Hear = (message: Uint8Array) => void

interface Publisher {
  /** One for each subscriber. */
  addresses: string[]
  publish(count: number, subscribers: ChildProcess[]): Promise<unknown>
  close(): unknown
}

interface Way {
  open(message: Buffer, folder: string): Promise<Publisher>
  /** Resolves once it is subscribed. */
  subscribe(address: string, hear: Hear): Promise<void>
}

const fourOf = <T>(make: () => T): T[] => Array.from({ length: 4 }, make)

const WAYS: Record<string, Way> = {
  publish: topicWay(1),
  publishMany: topicWay(1000),
  'batching sockets': {
    async open(message: Buffer, folder: string): Promise<Publisher> {
      const producers = (await Promise.all(
        fourOf((): Promise<Producer | undefined> => socket.produce(folder)),
      )) as Producer[]
      return {
        addresses: producers.map(({ address }: Producer): string => address),
        publish: (count: number, [any]: ChildProcess[]): Promise<unknown> =>
          Promise.all(
            producers.map((producer: Producer): Promise<void> =>
              producer.send(count, (): Buffer => message, any),
            ),
          ),
        close: (): unknown => Promise.all(producers.map((producer: Producer): unknown => producer.close())),
      }
    },
    subscribe: async (address: string, hear: Hear): Promise<void> =>
      void (await socket.consume(address))(Infinity, 0, hear),
  },
  'child.send': {
    async open(message: Buffer): Promise<Publisher> {
      const sendAll = async (count: number, child: ChildProcess): Promise<void> => {
        for (let left = count; left > 0; left -= batchFor(message.length)) {
          for (let index = 1; index < Math.min(left, batchFor(message.length)); index++) child.send(message)
          await new Promise((resolve: (error: unknown) => void): boolean => child.send(message, resolve))
        }
      }
      const publish = (count: number, children: ChildProcess[]): Promise<unknown> =>
        Promise.all(children.map((child: ChildProcess): Promise<void> => sendAll(count, child)))
      return { addresses: fourOf(String), publish, close(): void {} }
    },
    subscribe: async (_: string, hear: Hear): Promise<void> =>
      void process.on(
        'message',
        (message: unknown): unknown => message instanceof Uint8Array && hear(message),
      ),
  },
  'Redis, pipelined': {
    async open(message: Buffer, folder: string): Promise<Publisher> {
      const server =
        startRedis(folder, '--client-output-buffer-limit', 'pubsub 0 0 0') ??
        assert.fail('needs redis-server')
      const client = await connect(server.address)
      const publish = async (count: number): Promise<void> => {
        for (let left = count; left > 0; left -= batchFor(message.length)) {
          const length = Math.min(left, batchFor(message.length))
          await Promise.all(Array.from({ length }, (): unknown => client.call('PUBLISH', 'news', message)))
        }
      }
      return {
        addresses: fourOf((): string => server.address),
        publish,
        close: (): unknown => (client.close(), server.stop()),
      }
    },
    async subscribe(path: string, hear: Hear): Promise<void> {
      await (
        await createClient({ RESP: 2, socket: { path, tls: false } }).connect()
      ).subscribe('news', hear, true)
    },
  },
}

function topicWay(batch: number): Way {
  return {
    async open(message: Buffer): Promise<Publisher> {
      const arena = SharedArena.create(`bench${process.pid}.${batch}`)
      const [topic, most] = [arena.topic('news'), Math.min(batch, batchFor(message.length))]
      const publish = async (count: number): Promise<void> => {
        for (let left = count; left > 0; left -= most)
          await (batch === 1
            ? topic.publish(message)
            : topic.publishMany(Array(Math.min(left, most)).fill(message)))
      }
      return { addresses: fourOf((): string => `${arena.name}`), publish, close: (): void => arena.close() }
    },
    async subscribe(name: string, hear: Hear): Promise<void> {
      const subscription = SharedArena.attach(name)
        .topic('news')
        .subscribe({ reuse: true, onMissed: (): never => assert.fail('missed') })
      void (async (): Promise<void> => {
        for await (const message of subscription) hear(message)
      })()
    },
  }
}

export async function broadcasts({ scorecard, rounds, folder }: Context): Promise<void> {
  const columns: Record<string, Rates> = {}
  for (const size of [256, 65_536]) {
    const openers = Object.keys(WAYS).map((name: string): [string, () => Promise<Entrant>] => [
      name,
      (): Promise<Entrant> => open(name, size, folder),
    ])
    const rates = (columns[sizeLabel(size)] = await takeTurns(rounds, Object.fromEntries(openers)))
    const compare = (ours: string, peer: string, atLeast: number): void =>
      scorecard.compare(`${sizeLabel(size)}: ${ours} / ${peer}`, rates[ours], rates[peer], { atLeast })
    compare('publish', size === 256 ? 'Redis, pipelined' : 'child.send', 10)
    compare(size === 256 ? 'publishMany' : 'publish', 'batching sockets', size === 256 ? 1 : 3)
  }
  printRates('One publisher, four subscribing processes', 'messages a second', columns)
}

async function open(name: string, size: number, folder: string): Promise<Entrant> {
  const publisher = await WAYS[name].open(Buffer.alloc(size, recordOf(size)), folder)
  const children = publisher.addresses.map((address: string): ChildProcess =>
    fork(__filename, [name, address, `${size}`], { serialization: 'advanced' }),
  )
  const allAnswer = (): Promise<unknown> =>
    Promise.all(children.map((child: ChildProcess): unknown => once(child, 'message')))
  await allAnswer()
  return {
    async run(count: number): Promise<unknown> {
      for (const child of children) child.send(count)
      await allAnswer()
      return Promise.all([allAnswer(), publisher.publish(count, children)])
    },
    close: async (): Promise<unknown> => (await Promise.all(children.map(end)), publisher.close()),
  }
}

async function subscribe(name: string, address: string, size: number): Promise<void> {
  const expected = recordOf(size)[size - 2]
  let left = 0
  process.on(
    'message',
    (count: unknown): unknown => typeof count === 'number' && ((left = count), process.send?.('ready')),
  )
  process.on('disconnect', (): never => process.exit())
  await WAYS[name].subscribe(address, (message: Uint8Array): void => {
    assert(left > 0 && message.length === size && message[size - 2] === expected)
    if (--left === 0) process.send?.('done')
  })
  process.send?.('subscribed')
}

if (require.main === module) void subscribe(process.argv[2], process.argv[3], Number(process.argv[4]))
