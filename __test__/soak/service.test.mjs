// The example service under real pm2, through a reload, kills and a restart of everything.

import { createHash } from 'node:crypto'
import { once } from 'node:events'
import fs from 'node:fs'
import { createServer, request } from 'node:http'
import { join } from 'node:path'
import { text } from 'node:stream/consumers'

import test from 'ava'
import { AppendLog, PathTree, SharedCache } from 'bytekeel'
import { io as connect } from 'socket.io-client'

import { KIB, patterned, seeded, sleep, textsOf, until } from '../support/common.mjs'
import { numbers } from '../support/messaging.mjs'
import { ROOT } from '../support/processes.mjs'
import { example, node } from '../support/programs.mjs'
import { closing, scratchFolder, scratchName } from '../support/scratch.mjs'
import { redisServer, redisTest } from '../support/servers.mjs'

const CONFIG = example('service/ecosystem.config.js')
/** pm2 then asks no other host for anything. */
const OFFLINE = { PM2_DISCRETE_MODE: 'true', PM2_DISABLE_VERSION_CHECK: 'true', PM2_NO_INTERACTION: 'true' }

async function freePort() {
  const probe = createServer().listen(0, '127.0.0.1')
  const { port } = await once(probe, 'listening').then(() => probe.address())
  await once(probe.close(), 'close')
  return port
}

function pm2For(t, settings) {
  const home = scratchFolder(t)
  // Without this file, its first run checks its version.
  fs.writeFileSync(join(home, 'touch'), '')
  const pm2 = async (...words) => {
    const { status, stdout, stderr } = await node([join(ROOT, 'node_modules/pm2/bin/pm2'), ...words], {
      env: { ...OFFLINE, ...settings, PM2_HOME: home },
    })
    if (status !== 0) throw new Error(`pm2 ${words.join(' ')}: ${stdout}${stderr}`)
    return stdout
  }
  t.teardown(() => pm2('kill'))
  const errors = () =>
    fs
      .readdirSync(join(home, 'logs'))
      .filter((file) => file.includes('error'))
      .map((file) => fs.readFileSync(join(home, 'logs', file), 'utf8'))
      .join('')
  return { pm2, errors, pids: async () => JSON.parse(await pm2('jlist')).map(({ pid }) => pid) }
}

async function scenario(t, settings) {
  t.timeout(300_000)
  const [NAME, DATA, PORT] = [scratchName(t), scratchFolder(t), await freePort()]
  t.teardown(() => SharedCache.remove(`${NAME}-pages`))
  const { pm2, pids, errors } = pm2For(t, { NAME, DATA, PORT, SECRET: 'of the test', ...settings })
  const ask = async (method, path, cookie = '', body = undefined) => {
    const headers = { cookie, 'content-type': 'application/octet-stream' }
    const [response] = await once(
      request({
        host: '127.0.0.1',
        port: PORT,
        method,
        path,
        headers,
        agent: false,
        signal: AbortSignal.timeout(30_000),
      }).end(body),
      'response',
    )
    return { status: response.statusCode, headers: response.headers, body: await text(response) }
  }
  await pm2('start', CONFIG)
  const cookies = await Promise.all(
    numbers(4).map(
      async (user) => (await ask('POST', `/login/${user}`)).headers['set-cookie'][0].split(';')[0],
    ),
  )

  const [confirmed, pages, failures, below] = [new Map(), [], [], seeded(1)]
  const upload = async (cookie) => {
    const bytes = patterned(below(300 * KIB) + 1, confirmed.size)
    const { status, body } = await ask('POST', '/photos', cookie, bytes)
    if (status !== 200) throw new Error(`${status} ${body}`)
    confirmed.set(JSON.parse(body).key, createHash('sha256').update(bytes).digest('hex'))
    return JSON.parse(body).key
  }
  const underLoad = async (work) => {
    const state = { isOver: false }
    const client = async (cookie) => {
      for (; !state.isOver; await sleep(20)) {
        await upload(cookie).catch((error) => failures.push(error.message))
        await ask('GET', '/page').then(
          ({ status, body }) => status === 429 || pages.push(body),
          (error) => failures.push(error.message),
        )
      }
    }
    await Promise.all([...cookies.map(client), work().finally(() => (state.isOver = true))])
  }

  const before = await pids()
  await underLoad(() => pm2('reload', CONFIG))
  t.deepEqual([failures, (await pids()).filter((pid) => before.includes(pid))], [[], []])
  t.deepEqual([new Set(pages).size, errors()], [1, ''])

  await underLoad(async () => {
    for (const pid of await pids()) {
      const wanted = (process.kill(pid, 'SIGKILL'), confirmed.size + 12)
      await until(() => confirmed.size >= wanted)
    }
    await pm2('kill')
    await pm2('start', CONFIG)
  })
  t.deepEqual(
    failures.filter((failure) => failure.startsWith('401')),
    [],
  )

  const socket = connect(`http://127.0.0.1:${PORT}`, {
    transports: ['websocket'],
    extraHeaders: { cookie: cookies[0] },
  })
  const heard = new Set()
  t.teardown(() => socket.close())
  await new Promise((resolve) => socket.on('printed', (key) => heard.add(key)).once('connect', resolve))
  const [own] = await Promise.all(cookies.map(upload))
  await until(() => heard.has(own))
  t.true([...heard].every((key) => key.startsWith('0/')))

  while ((await ask('GET', '/page')).status === 200) pages.push('')
  t.true(pages.length <= 100 && pages.length > 80, `${pages.length} pages were served`)
  const photos = closing(t, PathTree.openSync(join(DATA, 'photos'), { shared: true, valueEncoding: 'json' }))
  await until(() => [...confirmed.keys()].every((key) => photos.get(key)?.isPrinted))
  t.true([...confirmed].every(([key, digest]) => photos.get(key).digest === digest))
  socket.close()
  await pm2('kill')
  const lines = new Set(
    textsOf(closing(t, AppendLog.openSync(join(DATA, 'log')))).map(
      (line) => `${JSON.parse(line).msg} ${JSON.parse(line).key}`,
    ),
  )
  t.true([...confirmed.keys()].every((key) => lines.has(`uploaded ${key}`) && lines.has(`printed ${key}`)))
}

test.serial('no request fails in a reload, and no session, job, line or key is lost', (t) => scenario(t, {}))

redisTest.serial('the same on Redis', async (t) => {
  const port = await freePort()
  await redisServer(t, '--bind', '127.0.0.1', '--port', `${port}`)
  await scenario(t, { REDIS_URL: `redis://127.0.0.1:${port}` })
})
