export { BytekeelLevel } from './src/adapters/level/database'
export type { DatabaseOptions, IteratorLimits, OpenOptions, WriteOptions } from './src/adapters/level/options'
