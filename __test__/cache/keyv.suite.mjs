// Keyv's own tests of a store. They need vitest, which adapters.test.mjs runs.

import keyvTestSuite, { keyvIteratorTests } from '@keyv/test-suite'
import { KeyvBytekeel } from 'bytekeel/keyv'
import Keyv from 'keyv'
import * as vitest from 'vitest'

const stores = []
const store = () => stores[stores.push(new KeyvBytekeel(process.env.CACHE_NAME, { maxBytes: 2 ** 25 })) - 1]

keyvTestSuite(vitest, Keyv, store)
keyvIteratorTests(vitest, Keyv, store)
vitest.afterAll(() => Promise.all(stores.map((each) => each.disconnect())))
