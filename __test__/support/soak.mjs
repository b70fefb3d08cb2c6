// The size and the seed of a soak. `npm test` runs the short form; scripts/soak.mjs sets the variables.

import { testIf } from './processes.mjs'

export const IS_LONG = process.env.SOAK_LONG === '1'
export const SEED = process.env.SOAK_SEED ?? '1'
export const longTest = testIf(IS_LONG, 'in the long soak only')
