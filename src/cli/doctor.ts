// `doctor`: what works here, and what to change.

import { resolve } from 'node:path'

import { readVersion } from '../runtime/package-info'
import type { Finding } from './examination'
import { columns, type Output } from './output'

export async function doctor(output: Output, folder: string): Promise<boolean> {
  const findings = await examine(resolve(folder))
  const rows = findings.flatMap(({ check, status, found, advice }: Finding): string[][] => [
    [status, check, found],
    ...(advice === undefined ? [] : [['', '', `To change: ${advice}`]]),
  ])
  await output.report({ version: readVersion(), node: process.version, findings }, [
    `bytekeel ${readVersion()}, Node ${process.version}`,
    ...columns(rows),
  ])
  return findings.every(({ status }: Finding): boolean => status !== 'failed')
}

/** Imports the examination late: it loads the binary, which may be the very thing that is wrong. */
async function examine(folder: string): Promise<Finding[]> {
  let examination: typeof import('./examination.js')
  try {
    examination = await import('./examination.js')
  } catch (error) {
    return [{ check: 'binary', status: 'failed', found: 'none loaded', advice: (error as Error).message }]
  }
  return examination.examineMachine(folder)
}
