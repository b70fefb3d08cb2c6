// The log's hot native calls.

import type { LogCalls } from '../../generated/binding'
import { native } from '../runtime/native'

export const hot: LogCalls = native.logCalls()
