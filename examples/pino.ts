// A cluster whose workers all log with pino into one log, one record a line. No process owns the log, so the same lines
// work under pm2. Read it with `bytekeel log cat FOLDER`, also while this runs.
// Usage: node build/examples/pino.js FOLDER

import cluster from 'node:cluster'

import { AppendLog } from 'bytekeel'
import { pino } from 'pino'

const WORKERS = 4

if (cluster.isPrimary) {
  for (let count = 0; count < WORKERS; count++) cluster.fork()
} else {
  const log = AppendLog.openSync(process.argv[2], { shared: true })
  // A line outlives any kill at once, and is durable within about 10 ms.
  const logger = pino({}, { write: (line: string): void => void log.put(line) })

  for (let order = 1; order <= 1000; order++) logger.info({ order }, 'shipped')

  logger.warn('this one must not be lost, even to a power cut')
  log.flushSync()
  cluster.worker?.disconnect()
}
