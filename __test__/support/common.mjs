// Helpers that tests and their child processes both have.

import { createCipheriv, createHash } from 'node:crypto'
import { once } from 'node:events'
import fs from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import { parentPort } from 'node:worker_threads'

export { sleep }

export const KIB = 2 ** 10
export const MIB = 2 ** 20

/** Bytes that any process can make again from the seed. */
export function patterned(size, seed = 0) {
  const key = createHash('md5').update(String(seed)).digest()
  return createCipheriv('aes-128-ctr', key, Buffer.alloc(16)).update(Buffer.alloc(size))
}

/** Mostly small, and now and then longer than a log's buffers. */
export function nthRecord(index) {
  return patterned(index % 61 === 60 ? 3 * MIB : (index * 7919) % 20_000, index)
}

/** Returns a seeded function from a bound to an integer below it. */
export function seeded(seed) {
  let count = 0
  return (bound) => createHash('md5').update(`${seed} ${count++}`).digest().readUInt32LE() % bound
}

/** An emulated Node takes seconds to start, and some tests wait for a dozen. */
const PATIENCE_MS = process.env.TEST_EMULATED === '1' ? 300_000 : 30_000

/** For states that no event announces. */
export async function until(condition) {
  for (const deadline = performance.now() + PATIENCE_MS; !condition(); await sleep(5)) {
    if (performance.now() > deadline) throw new Error(`never true: ${condition}`)
  }
}

/** Holds the thread, so that no timer or finalizer runs. */
export function block(ms) {
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms)
}

/** What a call throws, in a form that can be sent to another process. */
export function failureOf(call) {
  try {
    call()
  } catch (error) {
    return { message: error.message, ...error }
  }
  throw new Error(`did not throw: ${call}`)
}

/** The process warnings that come of some work, as their codes and messages. None is printed. */
export async function warningsOf(work) {
  const [warnings, printers] = [[], process.listeners('warning')]
  process
    .removeAllListeners('warning')
    .on('warning', ({ code, message }) => warnings.push(`${code} ${message}`))
  await work()
  await sleep(1)
  process.removeAllListeners('warning')
  for (const printer of printers) process.on('warning', printer)
  return warnings
}

export function filesOf(name) {
  return fs
    .readdirSync('/dev/shm')
    .filter((file) => file.startsWith(`${name}_`))
    .toSorted()
}

function each(folder, read) {
  return (fs.existsSync(folder) ? fs.readdirSync(folder) : []).flatMap((name) => {
    try {
      return [read(`${folder}/${name}`)]
    } catch {
      return []
    }
  })
}

const isRing = (link) => link === 'anon_inode:[io_uring]'
/** From Node 22 on, each event loop has one. */
const RINGS_OF_LIBUV = each('/proc/self/fd', fs.readlinkSync).filter(isRing).length

/** Leaves out what all stores share and keep: the thread for alarms, and up to two idle io_urings with their wakers. */
export function resourcesInUse() {
  const links = each('/proc/self/fd', fs.readlinkSync)
  const rings = links.filter(isRing).length - RINGS_OF_LIBUV
  const names = each('/proc/self/task', (task) => fs.readFileSync(`${task}/comm`, 'utf8'))
  return {
    descriptors: links.length - 2 * Math.min(rings, 2),
    threads: names.length - Number(names.includes('bytekeel-alarms\n')),
    sharedMappings: fs.readFileSync('/proc/self/maps', 'utf8').split('/dev/shm/').length - 1,
  }
}

export function tellParent(message) {
  if (parentPort) parentPort.postMessage({ message })
  else process.send({ message })
}

export async function hearParent() {
  return (await once(parentPort ?? process, 'message'))[0]
}

/** Keeps a child, and all that it passes here, alive until it is ended. */
export function linger(...kept) {
  return new Promise(() => setInterval(() => kept, 1000))
}

export function textsOf(log, options) {
  return Array.from(log.records(options), ({ data }) => data.toString())
}

/** The name and content of every file in a folder, and below it. */
export function contentsOf(folder) {
  const names = fs
    .readdirSync(folder, { recursive: true })
    .filter((name) => fs.statSync(`${folder}/${name}`).isFile())
  return Object.fromEntries(names.map((name) => [name, fs.readFileSync(`${folder}/${name}`)]))
}

export function flipByte(file, offset) {
  const bytes = fs.readFileSync(file)
  bytes[offset] ^= 0x10
  fs.writeFileSync(file, bytes)
}

/** Switches a fault of faulty-disk.c, in a child that has it loaded. */
export function setFault(fault, isOn = true) {
  const file = `${process.env.FAULTS}/${fault}`
  if (isOn) fs.writeFileSync(file, '')
  else fs.rmSync(file)
}

export function idOf(number) {
  return number.toString(16).padStart(32, '0')
}

/** Notes, where a kill cannot take it back, how far a store has confirmed. No line crosses a page, where a kill could cut it. */
export function confirm(folder, count) {
  fs.appendFileSync(`${folder}/.confirmed`, `${count}`.padEnd(15) + '\n')
}

export function lastConfirmed(folder) {
  const notes = `${folder}/.confirmed`
  return fs.existsSync(notes) ? Number(fs.readFileSync(notes, 'utf8').trim().split('\n').at(-1)) : 0
}

/** The ArrayBuffer that takes over the memory of these bytes. A BYOB read is the one way that works on every Node. */
export async function transferred(bytes) {
  const stream = new ReadableStream({ type: 'bytes', start: (controller) => controller.close() })
  const { value } = await stream.getReader({ mode: 'byob' }).read(new Uint8Array(bytes.buffer))
  return value.buffer
}

/** A SharedArena or, if the place has options for Redis, a RedisArena. */
export async function openArena({ name, redis }) {
  if (redis === undefined) return (await import('bytekeel')).SharedArena.open(name, { chunkSize: MIB })
  return (await import('bytekeel/redis')).RedisArena.open(name, redis)
}

/** Leaves the loop after so many. */
export async function firstOf(iterable, count) {
  const items = []
  for await (const item of iterable) if (items.push(item) === count) break
  return items
}

/** A promise that has its own `resolve`. */
export function gate() {
  let resolve
  return Object.assign(new Promise((it) => (resolve = it)), { resolve })
}
