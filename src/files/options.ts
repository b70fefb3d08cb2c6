// The path and the options that every store in files takes.

import { resolve } from 'node:path'
import { fileURLToPath } from 'node:url'

import {
  type Check,
  checkBoolean,
  type Checks,
  checkText,
  MAX_TIMER_MS,
  numberIn,
  oneOf,
  orInfinity,
} from '../runtime/arguments'
import { describe, invalidType, invalidValue } from '../runtime/errors'
import { checkPermitted } from './permissions'

/** A relative path is taken from the working folder at the time of the call. */
export type Path = string | URL

/** How a store in a folder is opened. */
export interface IoOptions {
  /** Takes no lock and changes nothing, so it works beside a writer in any process. */
  readOnly?: boolean
  /** 'auto' (default) uses io_uring if the system allows it. Naming a backend that the system refuses is ERR_IO. */
  io?: 'auto' | 'io_uring' | 'threads'
  /** Bypass the page cache. Default: where the file system allows it. */
  direct?: boolean
  /** How long open waits for another process to let go of the store, before ERR_LOCKED. Default 0. */
  openTimeoutMs?: number
}

/** For a store that several processes can write. */
export interface SharingOptions {
  /**
   * Any number of processes may write, if all of them say so; otherwise the later gets ERR_LOCKED. They need share only
   * the folder. A write that has returned in one process shows in the next read of every other writer. A closed folder is the
   * same with or without it.
   */
  shared?: boolean
  /** How long a call waits for a process that is stopped, before ERR_TIMEOUT. Default 10,000. */
  busyTimeoutMs?: number
}

/** The kind of I/O that a store is using. */
export interface IoStats {
  /** What carries out transfers in the background. */
  io: 'io_uring' | 'threads'
  /** Whether direct I/O, which bypasses the page cache, is in use. */
  direct: boolean
}

export const checkDuration: Check<number> = orInfinity(numberIn(0, MAX_TIMER_MS))

export const IO_CHECKS: Checks<IoOptions> = {
  readOnly: checkBoolean,
  io: oneOf('auto', 'io_uring', 'threads'),
  direct: checkBoolean,
  openTimeoutMs: checkDuration,
}

export const SHARING_CHECKS: Checks<SharingOptions> = { shared: checkBoolean, busyTimeoutMs: checkDuration }

export function toAbsolutePath(path: unknown, name: string): string {
  if (typeof path !== 'string' && !(path instanceof URL)) throw invalidType(name, 'a string or a URL', path)
  const text = checkText(typeof path === 'string' ? path : pathOf(path, name), name)
  if (text === '' || text.includes('\0')) {
    throw invalidValue(`${name} must not be empty or contain a NUL; received ${describe(text)}`)
  }
  return resolve(text)
}

/** For a folder that is written without being opened as a store. */
export function toWritableFolder(path: unknown, name: string): string {
  const absolute = toAbsolutePath(path, name)
  checkPermitted(absolute, 'directory', 'write')
  return absolute
}

function pathOf(url: URL, name: string): string {
  try {
    return fileURLToPath(url)
  } catch {
    throw invalidValue(`${name} must be the URL of a local file; received ${describe(url.href)}`)
  }
}
