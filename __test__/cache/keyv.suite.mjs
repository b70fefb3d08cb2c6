// Keyv's own tests of a store. They need vitest, which keyv.test.mjs runs.

import keyvTestSuite, { keyvIteratorTests } from '@keyv/test-suite'
import { KeyvBytekeel } from 'bytekeel/keyv'
import * as vitest from 'vitest'

const { CACHE_NAME, KEYV_PACKAGE } = process.env
const { Keyv } = await import(KEYV_PACKAGE)
const stores = []
const ours = () => stores[stores.push(new KeyvBytekeel(CACHE_NAME, { maxBytes: 2 ** 25 })) - 1]

for (const [title, store] of Object.entries({ ours, map: () => new Map() })) {
  vitest.describe(`${title}`, () => {
    keyvTestSuite(vitest, Keyv, store)
    keyvIteratorTests(vitest, Keyv, store)
  })
}
vitest.afterAll(() => Promise.all(stores.map((each) => each.disconnect())))
