// Our promises settle under a test runner's fake timers, and after them.

import fs from 'node:fs'
import { join } from 'node:path'

import test from 'ava'

import { after } from '../../dist/src/runtime/timers.js'
import { warningsOf } from '../support/common.mjs'
import { ROOT } from '../support/processes.mjs'
import { node, scratchProject } from '../support/programs.mjs'
import { scratchName } from '../support/scratch.mjs'

const LOAD = "require('bytekeel'), require('bytekeel/level'), require('bytekeel/session')"

function projectWith(t, source) {
  const cwd = scratchProject(t, 'abstract-level', 'express-session')
  fs.copyFileSync(join(import.meta.dirname, 'settling.cjs'), join(cwd, 'settling.cjs'))
  const settle = `const settle = (folder) => require('./settling.cjs').awaitEachKind(folder, '${scratchName(t)}' + folder)`
  fs.writeFileSync(join(cwd, 'package.json'), '{ "jest": { "transform": {}, "testTimeout": 60000 } }')
  fs.writeFileSync(join(cwd, 'timers.test.js'), `${settle}\n${source}`)
  return cwd
}

for (const [when, before] of [
  ['before', ''],
  ['after', LOAD],
]) {
  test(`under jest's fake timers, turned on ${when} the package is loaded`, async (t) => {
    const cwd = projectWith(
      t,
      `${before}
      jest.useFakeTimers()
      test('fake', () => settle('a'))
      test('a timeout on the fake clock', async () => {
        const received = require('bytekeel').SharedArena.heap().channel('c').receive({ timeoutMs: 1e6 })
        jest.advanceTimersByTime(1e6)
        await expect(received).rejects.toMatchObject({ code: 'ERR_TIMEOUT' })
      })
      test('real again', () => (jest.useRealTimers(), settle('b')))`,
    )
    const { status, stderr } = await node([join(ROOT, 'node_modules/jest/bin/jest.js'), '--no-cache'], {
      cwd,
    })
    t.regex(stderr, /3 passed, 3 total/)
    t.notRegex(stderr, /did not exit/)
    t.is(status, 0)
  })

  test(`under node:test's fake timers, turned on ${when} the package is loaded`, async (t) => {
    const cwd = projectWith(
      t,
      `const { mock, test } = require('node:test')
      ${before}
      mock.timers.enable()
      test('fake', () => settle('a'))
      test('real again', () => (mock.timers.reset(), settle('b')))`,
    )
    const { status, stdout } = await node(['--test-reporter=tap', 'timers.test.js'], { cwd })
    t.regex(stdout, /^# pass 2$/m)
    t.is(status, 0)
  })
}

test('a deadline that has just passed gives no warning', async (t) => {
  t.deepEqual(await warningsOf(() => new Promise((resolve) => after(-1, resolve, true))), [])
})
