// A tree's encodings.

import { type Encoding, encodingsOf } from '../runtime/encodings'
import { native } from '../runtime/native'
import type { ValueEncoding } from './options'

export type { Encoding }

export const ENCODINGS: Record<ValueEncoding, Encoding> = encodingsOf('tree', native.MAX_VALUE_SIZE)
