// What the producer and the consumer agree on.

import { createHash } from 'node:crypto'

export const CHANNEL = 'parts'

export const ROUTES = ['bytekeel', 'child.send'] as const
export type Route = (typeof ROUTES)[number]

/** The consumer answers when it is ready, and again when it has all the parts. */
export interface Order {
  route: Route
  count: number
}

/** Then it answers this with the parts' digests. */
export const REPORT = 'report'

export function digestOf(bytes: Uint8Array): string {
  return createHash('sha256').update(bytes).digest('base64')
}
