// A timer, a port or the addon keeps the AsyncLocalStorage stores that were current when it was made. Ours outlive the
// request or the test that happened to make them, so they are made with none.

import { AsyncResource } from 'node:async_hooks'

const blank = new AsyncResource('bytekeel', { requireManualDestroy: true })
// Node has no call that leaves every store. A resource holds them under symbols, beside its numeric ids.
for (const key of Object.getOwnPropertySymbols(blank))
  if (typeof Reflect.get(blank, key) === 'object') Reflect.set(blank, key, undefined)

export function withoutAsyncContext<T>(make: () => T): T {
  return blank.runInAsyncScope(make)
}
