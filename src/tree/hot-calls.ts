// The tree's hot native calls.

import type { TreeCalls } from '../../generated/binding'
import { native } from '../native'

export const calls: TreeCalls = native.treeCalls()
