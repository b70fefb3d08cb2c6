// The blob store's hot native calls.

import type { BlobCalls } from '../../generated/binding'
import { native } from '../runtime/native'

export const hot: BlobCalls = native.blobCalls()
