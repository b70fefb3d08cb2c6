export { BytekeelLevel } from './src/level/database'
export type { DatabaseOptions, OpenOptions, WriteOptions } from './src/level/options'
