// A scope for each handler, so that what one enters in an AsyncLocalStorage does not reach the next.

import { AsyncResource } from 'node:async_hooks'

/** There, a store is a property of the running resource, and all of a resource's state can be inherited. */
const ARE_STORES_PROPERTIES = parseInt(process.versions.node) < 24

/** Each scope starts with the stores of this call. */
export function scopeMaker(type: string): () => AsyncResource {
  if (!ARE_STORES_PROPERTIES) return (): AsyncResource => new AsyncResource(type)
  // A new resource would cost a fifth of a small message's delivery.
  const parent = new AsyncResource(type)
  return (): AsyncResource => Object.create(parent) as AsyncResource
}
