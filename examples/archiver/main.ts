// Archives a folder through all the parts of bytekeel, verifies the archive, and times the transfer beside
// `child.send`. Kill it at any moment and run it again: it resumes. Usage: npm start [-- FOLDER [ARCHIVE]]

import { createHash } from 'node:crypto'
import { existsSync, lstatSync, mkdirSync, realpathSync, rmSync } from 'node:fs'
import { hostname, tmpdir } from 'node:os'
import { join, resolve } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { inspect } from 'node:util'

import { type BytekeelError, SharedArena } from 'bytekeel'

import { Archive } from './archive'
import { consume } from './consumer'
import { Folder } from './folder'
import { count, countFiles, fail, say } from './terminal'
import { compare } from './transfer/compare'
import { verify } from './verify'

const USAGE =
  'Usage: npm start [-- FOLDER [ARCHIVE]]\nWithout ARCHIVE, a temporary one is made, and removed at the end.'

async function main(args: string[]): Promise<void> {
  if (args[0] === '--help' || args[0] === '-h') return say(USAGE)
  if (args.length > 2) fail(USAGE, 2)
  // npm runs a script in the package's folder, but a relative path is meant from where it was typed.
  const [root = join(__dirname, '../../../node_modules'), kept] = args.map((path: string): string =>
    resolve(process.env.INIT_CWD ?? '', path),
  )
  const path = kept ?? join(tmpdir(), `bytekeel-archive-${shortHash(root)}`)
  const folder = listFolder(root, path)
  if (kept === undefined) makePrivateFolder(path)

  // The archive's lock keeps a second run out, so only then is the arena's name ours.
  const archive = new Archive(path)
  using arena = await createArena(`bk${shortHash(path)}`)
  const missing = folder.files.filter(archive.lacks)
  const { files, bytes } = await consume(arena, folder, missing, archive)
  await archive.close()
  say(`Archived ${countFiles(files)}, ${count(bytes)} bytes, from ${inspect(root)} to ${inspect(path)}.`)
  if (missing.length < folder.files.length)
    say(`An earlier run had archived ${count(folder.files.length - missing.length)} more.`)
  if (folder.unreadable.size + folder.otherEntries > 0) {
    say(
      `Skipped ${count(folder.unreadable.size)} unreadable, and ${count(folder.otherEntries)} links or special files.`,
    )
  }

  await verify(folder, path)
  await compare(arena, folder)
  if (kept === undefined) rmSync(path, { recursive: true })
}

function listFolder(root: string, archivePath: string): Folder {
  try {
    const [realRoot, realArchive] = [root, archivePath].map((path: string): string =>
      existsSync(path) ? realpathSync(path) : path,
    )
    if (realRoot === realArchive) fail('ARCHIVE must not be FOLDER itself', 2)
    return new Folder(realRoot, realArchive)
  } catch (error) {
    fail(`Cannot list ${inspect(root)}: ${(error as NodeJS.ErrnoException).code}\n${USAGE}`, 2)
  }
}

/** Its name has to be found again, so another user could have taken it. */
function makePrivateFolder(path: string): void {
  mkdirSync(path, { recursive: true, mode: 0o700 })
  if (lstatSync(path).uid !== process.getuid?.())
    fail(`${inspect(path)} is another user's; name an ARCHIVE`, 1)
}

/** This takes back the memory of a run that was killed, whose producers may need a moment to notice. */
async function createArena(name: string): Promise<SharedArena> {
  for (const deadline = Date.now() + 10_000; ; await sleep(20)) {
    try {
      // However slow the disk, no reservation may expire while a file is read into it.
      return SharedArena.create(name, { ttlMs: Infinity })
    } catch (error) {
      if ((error as BytekeelError).code !== 'ERR_EXISTS' || Date.now() > deadline) throw error
    }
  }
}

function shortHash(path: string): string {
  return createHash('sha256').update(`${hostname()} ${process.getuid?.()} ${path}`).digest('hex').slice(0, 12)
}

process.on('SIGINT', (): never => process.exit(130))
process.on('SIGTERM', (): never => process.exit(143))
main(process.argv.slice(2)).catch((error: Error): never =>
  fail('code' in error ? error.message : inspect(error), 1),
)
