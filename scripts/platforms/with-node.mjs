// Runs a command with another release of Node first on the path.
// Usage: node scripts/platforms/with-node.mjs VERSION COMMAND...

import { spawnSync } from 'node:child_process'
import { delimiter } from 'node:path'

import { nodeFolder } from './tools.mjs'

const [version, command, ...args] = process.argv.slice(2)
const env = { ...process.env, PATH: nodeFolder(version) + delimiter + process.env.PATH }
process.exitCode = spawnSync(command, args, { stdio: 'inherit', env }).status ?? 1
