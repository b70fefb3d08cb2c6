// Opens the archive anew, and compares every file with it, byte for byte.

import { closeSync } from 'node:fs'
import { inspect } from 'node:util'

import { BytekeelError } from 'bytekeel'

import { Archive } from './archive'
import { type File, fill, type Folder, openFile, stampOf } from './folder'
import { count, countFiles, fail, say, showProgress } from './terminal'

export async function verify(folder: Folder, path: string): Promise<void> {
  const [archive, files] = [new Archive(path, true), folder.readable]
  let changed = 0
  for (const [done, file] of files.entries()) {
    if (done % 256 === 0) showProgress(`Verifying: ${count(done)} of ${count(files.length)} files`)
    const verdict = judge(file, archive)
    if (verdict === 'wrong') fail(`${inspect(file.path.toString())} differs from the archive`, 1)
    if (verdict === 'changed') changed++
  }
  await archive.close()
  say(
    `Reopened the log and the tree, and verified ${countFiles(files.length - changed)}: every byte matches.`,
  )
  if (changed > 0)
    say(`${count(changed)} changed or went meanwhile. Another run archives those that changed.`)
}

function judge(file: File, archive: Archive): 'right' | 'wrong' | 'changed' {
  try {
    if (matches(file, archive)) return 'right'
    return stampOf(file.path) === file.stamp ? 'wrong' : 'changed'
  } catch (error) {
    if (error instanceof BytekeelError) throw error
    return 'changed'
  }
}

function matches({ path, key }: File, { index, contents }: Archive): boolean {
  const descriptor = openFile(path)
  const isNextInFile = (address: number): boolean => {
    const part = contents.read(address)
    const original = Buffer.allocUnsafe(part?.length ?? 0)
    return part?.equals(original.subarray(0, fill(original, descriptor))) === true
  }
  try {
    return index.get(key)?.addresses.every(isNextInFile) === true && fill(Buffer.alloc(1), descriptor) === 0
  } finally {
    closeSync(descriptor)
  }
}
