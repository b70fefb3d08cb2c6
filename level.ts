export { BytekeelLevel } from './src/adapters/level/database'
export type { DatabaseOptions, OpenOptions, WriteOptions } from './src/adapters/level/options'
