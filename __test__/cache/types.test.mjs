// The compiler accepts a value's type only with an encoding that carries it.

import { testTypes } from '../support/types.mjs'

const SOURCE = `
  import { type BytekeelError, type CacheOptions, SharedCache } from 'bytekeel'
  import { KeyvBytekeel } from 'bytekeel/keyv'
  import { RateLimitStore } from 'bytekeel/rate-limit'
  import type { Store } from 'express-rate-limit'
  import type { KeyvStoreAdapter } from 'keyv'
  import { Keyv } from 'keyv6'

  interface User { name: string; age?: number; tags: string[]; extra: Record<string, unknown>; any: any; friends: User[] }
  type Json = string | number | boolean | null | Json[] | { [key: string]: Json }
  declare const [user, options, error]: [User, CacheOptions, BytekeelError]
  const [json, v8, utf8] = [{ valueEncoding: 'json' }, { valueEncoding: 'v8' }, { valueEncoding: 'utf8' }] as const

  export const buffers: (Buffer | undefined)[] = SharedCache.open('c').getMany(['a', Buffer.of(1)])
  export const text: string | undefined = SharedCache.open('c', utf8).get('k')
  export const sent: number | undefined = error.sent
  export const generic = <T,>(): SharedCache<T> => SharedCache.open<T>('c', { valueEncoding: 'json' })
  export const passedOn = (given?: CacheOptions) => SharedCache.open<Buffer>('c', given).get('k')?.length
  export const inferred: SharedCache<User> = SharedCache.open('c', { valueEncoding: 'json', ttlMs: 1 })
  export const stores: [KeyvStoreAdapter, Store] = [new KeyvBytekeel('c'), new RateLimitStore('c')]
  export const wereAllThere: Promise<boolean> = new KeyvBytekeel('c').deleteMany([])
  export const keyvs = [new Keyv(new KeyvBytekeel('c')), new Keyv({ store: new KeyvBytekeel('c') })]
  SharedCache.open('c', { ttlMs: 1 }).setMany([['a', 'any bytes'], ['b', new Float64Array(1), { ttlMs: 1 }]])
  SharedCache.open('c', json).set('k', user)
  SharedCache.open('c', v8).set('k', new Date())
  SharedCache.open('c', options).get('k')
  SharedCache.open<Uint8Array>('c').set('k', Buffer.of())
  SharedCache.open<any>('c').set('k', '')
  SharedCache.open<'on' | 'off'>('c', utf8).set('k', 'on')
  SharedCache.open<User>('c', json).set('k', user)
  SharedCache.open<User>('c', options).set('k', user)
  SharedCache.open<Json>('c', json).set('k', [1])
  SharedCache.open<any>('c', json).set('k', 1)
  SharedCache.open<object>('c', json).set('k', {})
  SharedCache.open<string & { brand: symbol }>('c', json).get('k')
  SharedCache.open<{ at: Date; sizes: Map<string, bigint> }>('c', v8).get('k')

  SharedCache.open<User>('c') // wrong
  SharedCache.open<User>('c', { ttlMs: 1 }).set('k', user) // wrong
  SharedCache.open<string>('c', { valueEncoding: 'buffer' }).get('k') // wrong
  SharedCache.open<number>('c', utf8).set('k', 1) // wrong
  SharedCache.open<string | User>('c', utf8).set('k', user) // wrong
  SharedCache.open<Date>('c', json).get('k') // wrong
  SharedCache.open<{ list: { at?: Date }[] }>('c', json).get('k') // wrong
  SharedCache.open<Buffer>('c', json).get('k') // wrong
  SharedCache.open<bigint>('c', json).get('k') // wrong
  SharedCache.open<() => void>('c', v8).get('k') // wrong
  SharedCache.open('c').set('k', user) // wrong
  SharedCache.open('c', utf8).setMany([['k', 1]]) // wrong
  export const misread: SharedCache<User> = SharedCache.open('c') // wrong`

testTypes(SOURCE, 'keyv', 'keyv6', 'express-rate-limit')
