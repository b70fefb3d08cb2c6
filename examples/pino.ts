// pino logging into a log, one record a line. Read it with `bytekeel log cat FOLDER`, also while this runs.
// Usage: node build/examples/pino.js FOLDER

import { AppendLog } from 'bytekeel'
import { pino } from 'pino'

const log = AppendLog.openSync(process.argv[2])
// A line is durable within about 10 ms, and at any exit but by a signal.
const logger = pino({}, { write: (line: string): void => void log.put(line) })

for (let order = 1; order <= 1000; order++) logger.info({ order }, 'shipped')

logger.warn('this one must not be lost, even to kill -9')
log.flushSync()
