// The cache's hot native calls.

import type { CacheCalls } from '../../generated/binding'
import { native } from '../runtime/native'

export const hot: CacheCalls = native.cacheCalls()
