// The compiler accepts a message's type only with an encoding that carries it.

import { testTypes } from '../support/types.mjs'

testTypes(`
  import { type Channel, type ChannelOptions, type ConsumeOptions, SharedArena } from 'bytekeel'

  interface Job { id: number; tags?: string[] }
  declare const [arena, job, options, consuming]: [SharedArena, Job, ChannelOptions, ConsumeOptions]
  const [json, v8, utf8] = [{ valueEncoding: 'json' }, { valueEncoding: 'v8' }, { valueEncoding: 'utf8' }] as const

  export const plain: Channel = arena.channel('c', { capacity: 4, ttlMs: Infinity })
  export const returned: ReturnType<SharedArena['channel']> = plain
  export const names: string[] = arena.channels()
  export const generic = <T,>(): Channel<T> => arena.channel<T>('c', { valueEncoding: 'json' })
  plain.sendMany(['text', new Float64Array(1), new ArrayBuffer(1)])
  plain.consume((message, { attempt, signal }) => message.readUInt8() + attempt + +signal.aborted, consuming)
  plain.consume(() => {}, { reuse: true, attemptTimeoutMs: 1, retryDelayMs: (attempt) => attempt * 2 })
  arena.channel<Job>('c', json).send(job)
  arena.channel<Job>('c', options).sendMany([job])
  arena.channel<Job>('c', json).consume(({ id }) => id.toFixed(), { onDead: () => {} })
  arena.channel<Date>('c', v8).trySend(new Date())
  for await (const text of arena.channel('c', utf8).messages()) text.toUpperCase()
  for await (const [first] of arena.channel<Job>('c', json).batches()) first.id.toFixed()
  for await (const message of plain.messages({ reuse: true })) message.readUInt8()

  plain.send(job) // wrong
  arena.channel<Job>('c').send(job) // wrong
  arena.channel<Job>('c', json).send({ id: 'one' }) // wrong
  arena.channel<Date>('c', json).send(new Date()) // wrong
  arena.channel<number>('c', utf8).send(1) // wrong
  arena.channel('c', utf8).send(job) // wrong
  arena.channel('c', json).consume((message) => message.id) // wrong
  plain.consume(() => {}, { retryDelayMs: '1s' }) // wrong`)
