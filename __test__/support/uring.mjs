// Whether the system offers io_uring. qemu, and most containers, refuse it before any filter of ours can.

import fs from 'node:fs'

import { AppendLog } from 'bytekeel'

import { testIf } from './processes.mjs'

export const HAS_URING = hasUring()
export const uringTest = testIf(HAS_URING, 'needs io_uring')

function hasUring() {
  const folder = fs.mkdtempSync('/tmp/bytekeel-test-')
  const log = AppendLog.openSync(folder)
  const { io } = log.stats()
  log.closeSync()
  fs.rmSync(folder, { recursive: true })
  return io === 'io_uring'
}
