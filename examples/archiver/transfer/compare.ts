// Sends every file under a folder to another process, through an arena and by `child.send`, and compares
// the two. Reading and hashing happen between the timed stretches. Usage: npm start [-- FOLDER]

import { join, resolve } from 'node:path'
import { inspect } from 'node:util'

import { BytekeelError } from 'bytekeel'

import { Folder, type Part } from './folder'
import { Producer } from './producer'
import { digestOf, type Route, ROUTES } from './protocol'

const USAGE = 'Usage: npm start [-- FOLDER]'
const totals = { files: 0, bytes: 0, unreadable: 0, seconds: { bytekeel: 0, 'child.send': 0 } }

async function main(args: string[]): Promise<void> {
  if (args[0] === '--help' || args[0] === '-h') return console.log(USAGE)
  if (args.length > 1) fail(USAGE, 2)
  // npm runs a script in the package's folder, but a relative path is meant from where it was typed.
  const root = resolve(process.env.INIT_CWD ?? '', args[0] ?? join(__dirname, '../../../node_modules'))
  const folder = openFolder(root)
  const producer = await Producer.start()
  for (const batch of folder.batches(producer.partBytes)) {
    if (totals.seconds.bytekeel === 0) for (const route of ROUTES) await warmUp(producer, route, batch)
    await transfer(producer, batch)
    showProgress(
      `${count(totals.files)} of ${count(folder.files.length)} files, ${count(totals.bytes)} bytes`,
    )
  }
  await producer.stop()
  showProgress('')
  printSummary(root, folder)
}

function openFolder(root: string): Folder {
  try {
    return new Folder(root, (path: Buffer, error: NodeJS.ErrnoException): void => {
      totals.unreadable++
      showProgress('')
      console.error(`Skipped ${inspect(path.toString())}: ${error.code}`)
    })
  } catch (error) {
    fail(`Cannot list ${inspect(root)}: ${(error as NodeJS.ErrnoException).code}\n${USAGE}`, 2)
  }
}

/** Lets both routes compile their code and touch their memory before the clock runs. */
async function warmUp(producer: Producer, route: Route, batch: Part[]): Promise<void> {
  for (let round = 0; round < 3; round++) await producer.deliver(route, batch.map(bytesOf))
}

async function transfer(producer: Producer, batch: Part[]): Promise<void> {
  const parts = batch.map(bytesOf)
  const sent = parts.map(digestOf)
  for (const route of ROUTES) {
    const { seconds, digests } = await producer.deliver(route, parts)
    const wrong = batch.find((_: Part, index: number): boolean => digests[index] !== sent[index])
    if (wrong !== undefined) fail(`${inspect(wrong.path.toString())} arrived changed by ${route}`, 1)
    totals.seconds[route] += seconds
  }
  for (const { bytes, isLast } of batch) {
    totals.bytes += bytes.length
    if (isLast) totals.files++
  }
}

function printSummary(root: string, folder: Folder): void {
  const { files, bytes, unreadable, seconds } = totals
  console.log(`Sent ${count(files)} files, ${count(bytes)} bytes, from ${inspect(root)} to another process.`)
  if (unreadable + folder.otherEntries > 0) {
    console.log(
      `Skipped ${count(unreadable)} unreadable, and ${count(folder.otherEntries)} links or special files.`,
    )
  }
  if (files === 0) return
  console.log('All SHA-256 hashes match.\n')
  for (const route of ROUTES) {
    const cells = [
      `${(seconds[route] * 1e3).toFixed(1)} ms`,
      `${(bytes / seconds[route] / 1e9).toFixed(2)} GB/s`,
      `${count(files / seconds[route])} files/s`,
    ]
    console.log(route.padEnd(10), ...cells.map((cell: string): string => cell.padStart(17)))
  }
  console.log(
    `\nbytekeel ran at ${(seconds['child.send'] / seconds.bytekeel).toFixed(1)}× the speed of child.send.`,
  )
}

function showProgress(line: string): void {
  if (process.stderr.isTTY) process.stderr.write(`\r\x1b[K${line}`)
}

function bytesOf(part: Part): Buffer {
  return part.bytes
}

function count(value: number): string {
  return Math.round(value).toLocaleString('en-US')
}

function fail(message: string, exitCode: number): never {
  showProgress('')
  console.error(message)
  process.exit(exitCode)
}

process.on('SIGINT', (): never => process.exit(130))
process.on('SIGTERM', (): never => process.exit(143))
main(process.argv.slice(2)).catch((error: unknown): never =>
  fail(error instanceof BytekeelError ? error.message : inspect(error), 1),
)
