// The stack's hot native calls.

import type { StackCalls } from '../../generated/binding'
import { native } from '../runtime/native'

export const hot: StackCalls = native.stackCalls()
