// What each suite is given.

import type { Scorecard } from './report'

export interface Context {
  scorecard: Scorecard
  rounds: number
  /** Scratch space, removed at the end. */
  folder: string
}
