// How a message between servers lies in the topic: a header, JSON, and the binary values that were taken out of it.

import { Buffer } from 'node:buffer'
import { types } from 'node:util'

import { toBytes } from '../../runtime/bytes'
import { copyOf } from '../../runtime/slab'

type Path = (string | number)[]
type Container = Record<string | number, unknown>
/** Where a binary value belongs, and its size. */
type Place = [Path, number]

export const EVERYONE = 0
const VERSION = 1
/** After the version come the numbers of the sender and the addressee, and the size of the JSON. */
const [FROM_AT, TO_AT, SIZE_AT, JSON_AT] = [1, 9, 17, 21]

export function encodeFrame(from: number, to: number, message: object): Buffer {
  const found: [Path, Uint8Array][] = []
  const plain = withoutBinary(message, [], found)
  const json = JSON.stringify([
    plain,
    ...found.map(([path, bytes]: [Path, Uint8Array]): Place => [path, bytes.length]),
  ])
  const size = Buffer.byteLength(json)
  const frame = Buffer.allocUnsafe(JSON_AT + size)
  frame[0] = VERSION
  frame.writeDoubleLE(from, FROM_AT)
  frame.writeDoubleLE(to, TO_AT)
  frame.writeUInt32LE(size, SIZE_AT)
  frame.write(json, JSON_AT)
  return found.length === 0
    ? frame
    : Buffer.concat([frame, ...found.map(([, bytes]: [Path, Uint8Array]): Uint8Array => bytes)])
}

/** Undefined if the frame is not for this server to read. It reads its own only if they are addressed to it. */
export function senderOf(frame: Buffer, own: number): number | undefined {
  if (frame[0] !== VERSION) return undefined
  const [from, to] = [frame.readDoubleLE(FROM_AT), frame.readDoubleLE(TO_AT)]
  return to === own || (to === EVERYONE && from !== own) ? from : undefined
}

/** The result shares no memory with the frame. */
export function decodeFrame(frame: Buffer): unknown {
  let at = JSON_AT + frame.readUInt32LE(SIZE_AT)
  const [message, ...places] = JSON.parse(frame.toString('utf8', JSON_AT, at)) as [Container, ...Place[]]
  for (const [path, size] of places) {
    const last = path.pop() as string | number
    const container = path.reduce(
      (outer: Container, key: string | number): Container => outer[key] as Container,
      message,
    )
    container[last] = copyOf(frame.subarray(at, (at += size)), 'socket.io')
  }
  return message
}

/** Copies only the containers that change. */
function withoutBinary(given: object, path: Path, found: [Path, Uint8Array][]): unknown {
  const value =
    !isBinary(given) && 'toJSON' in given && typeof given.toJSON === 'function'
      ? (given.toJSON() as unknown)
      : given
  if (typeof value !== 'object' || value === null) return value
  if (isBinary(value)) return (found.push([[...path], toBytes(value)]), null)
  let copy: Container | undefined
  for (const key of Array.isArray(value) ? value.keys() : Object.keys(value)) {
    const inner = (value as Container)[key]
    if (typeof inner !== 'object' || inner === null) continue
    path.push(key)
    const plain = withoutBinary(inner, path, found)
    path.pop()
    if (plain !== inner)
      (copy ??= (Array.isArray(value) ? [...value] : { ...value }) as Container)[key] = plain
  }
  return copy ?? value
}

function isBinary(value: object): boolean {
  return (
    ArrayBuffer.isView(value) ||
    (Object.getPrototypeOf(value) !== Object.prototype &&
      !Array.isArray(value) &&
      types.isAnyArrayBuffer(value))
  )
}
