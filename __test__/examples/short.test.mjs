// The short examples.

import { spawn, spawnSync } from 'node:child_process'
import { once } from 'node:events'
import fs from 'node:fs'
import { join } from 'node:path'

import { createClient } from '@redis/client'
import test from 'ava'
import { AppendLog } from 'bytekeel'

import { patterned, sleep, textsOf, until } from '../support/common.mjs'
import { ROOT, testIf } from '../support/processes.mjs'
import { example, node, run, started } from '../support/programs.mjs'
import { closing, scratchArena, scratchFolder, scratchLog } from '../support/scratch.mjs'

const isInstalled = (program) => spawnSync(program, ['--version']).status === 0
const redisTest = testIf(isInstalled('redis-server'), 'needs redis-server')
const pythonTest = testIf(process.platform === 'linux' && isInstalled('python3'), 'needs python3, on Linux')

async function scratchRedis(t) {
  const cwd = scratchFolder(t)
  const path = join(cwd, 'socket')
  const server = spawn('redis-server', ['--port', '0', '--unixsocket', path, '--save', ''], {
    cwd,
    stdio: 'ignore',
  })
  t.teardown(() => server.kill('SIGKILL') && once(server, 'close'))
  await until(() => fs.existsSync(path))
  const client = await createClient({ socket: { path } })
    .on('error', () => {})
    .connect()
  t.teardown(() => client.destroy())
  return { path, client }
}

test("a cluster's workers sum one dataset", async (t) => {
  t.deepEqual(await node([example('cluster.js'), 3]), {
    status: 0,
    stdout: '3 workers summed 2000000 numbers: 1999999000000\n',
    stderr: '',
  })
})

test('a pool finishes all its jobs while its workers are killed', async (t) => {
  const { stdout, ...rest } = await node([example('pool.js'), 1000])
  t.deepEqual(rest, { status: 0, stderr: '' })
  t.regex(stdout, /^1000 jobs finished through [1-9]\d* kills; their squares add up to 332833500\n$/)
})

test('each line from pino in each worker is a record, in its order', async (t) => {
  const folder = scratchFolder(t)
  await node([example('pino.js'), folder])
  const lines = textsOf(closing(t, AppendLog.openSync(folder))).map((line) => JSON.parse(line))
  const workers = [...new Set(lines.map(({ pid }) => pid))]
  t.deepEqual(
    workers.map((worker) =>
      lines.filter(({ pid }) => pid === worker).map(({ order, level }) => order ?? -level),
    ),
    Array.from({ length: 4 }, () => [...Array.from({ length: 1000 }, (_, index) => index + 1), -40]),
  )
})

redisTest('the spool sends each record to Redis once, however often it is killed', async (t) => {
  const [log, { path, client }, texts] = [scratchLog(t), await scratchRedis(t), []]
  const spoolUntil = async (count) => {
    const spool = started(t, [example('spool.js'), log.path, path, 'events'])
    while ((await client.xLen('events')) < count) await sleep(2)
    await spool.kill()
  }
  for (let round = 0; round < 3; round++) {
    for (let count = 0; count < 1500; count++) log.put(texts[texts.push(`record ${texts.length}`) - 1])
    await spoolUntil((await client.xLen('events')) + 100)
  }
  await spoolUntil(texts.length)
  t.is((await client.xRange('events', '-', '+')).map(({ message }) => message.data).join(), texts.join())
})

pythonTest('Python reads a blob by its handle, and nothing once it has gone', async (t) => {
  const [arena, data] = [scratchArena(t), patterned(50_000)]
  const read = (handle) =>
    run(['python3', '-I', join(ROOT, 'examples/read_blob.py'), arena.name, handle], { encoding: 'buffer' })
  const handle = arena.append(data)
  t.true((await read(handle)).stdout.equals(data))
  arena.acknowledge(handle)
  t.like(await read(handle), { status: 1 })
  t.like(arena.append(patterned(50_000, 1)), { pageId: handle.pageId, offset: handle.offset })
  t.like(await read(handle), { status: 1 })
  await arena.channel('c').send(data)
  t.true((await read(arena.channel('c').tryReceive())).stdout.equals(data))
})
