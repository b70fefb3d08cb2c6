export type { PrefixedOptions } from './src/adapters/prefixed-cache'
export { SessionStore } from './src/adapters/session'
