// The tree's hot native calls.

import type { TreeCalls } from '../../generated/binding'
import { native } from '../runtime/native'

export const hot: TreeCalls = native.treeCalls()
