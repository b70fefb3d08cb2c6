// The arena's hot native calls.

import type { ArenaCalls } from '../../generated/binding'
import { native } from '../runtime/native'

export const hot: ArenaCalls = native.arenaCalls()
