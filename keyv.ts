export { KeyvBytekeel } from './src/adapters/keyv'
