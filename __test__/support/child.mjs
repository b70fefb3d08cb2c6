// Runs a test's function in a child process or a worker, with these modules' names in its scope.

import assert from 'node:assert/strict'
import fs from 'node:fs'
import { parentPort, workerData } from 'node:worker_threads'

import * as bytekeel from 'bytekeel'

import * as common from './common.mjs'

// A test that crashed runs no teardown.
const { ppid } = process
setInterval(() => process.ppid === ppid || process.exit(1), 2000).unref()

// The child's own output may be far from the report of the test that it has failed.
process.on(
  'uncaughtExceptionMonitor',
  (error) => process.connected && process.send({ failure: `${error?.stack}` }),
)

const scope = { ...common, assert, fs, ...bytekeel.default }
const { source, args } = workerData ?? JSON.parse(process.argv[2])
const run = new Function(...Object.keys(scope), `return ${source}`)(...Object.values(scope))
const result = await run(...args)
if (parentPort) parentPort.postMessage({ result })
else process.send({ result })
