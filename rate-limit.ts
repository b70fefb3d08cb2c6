export type { PrefixedOptions } from './src/adapters/prefixed-cache'
export { type Hits, RateLimitStore } from './src/adapters/rate-limit'
