export { RedisArena } from './src/redis/redis-arena'
export type { RedisChannel, RedisOptions, RedisTopic } from './src/redis/types'
