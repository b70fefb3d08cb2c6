// The web server, whose workers are killed under load.

import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { createServer, get } from 'node:http'
import { text } from 'node:stream/consumers'

import test from 'ava'
import { SharedCache } from 'bytekeel'

import { sleep, until } from '../support/common.mjs'
import { example } from '../support/programs.mjs'
import { scratchName } from '../support/scratch.mjs'

const KILLS = 6

test('no session is lost, no limit overrun, and the page is rendered for all', async (t) => {
  const name = scratchName(t)
  // With port 0, the server would move whenever all its workers were dead at once.
  const probe = createServer().listen(0, '127.0.0.1')
  const { port } = await once(probe, 'listening').then(() => probe.address())
  await once(probe.close(), 'close')
  const primary = spawn(process.execPath, [example('web.js'), `${port}`, name], {
    stdio: ['ignore', 'pipe', 'inherit'],
    detached: true,
  })
  t.teardown(async () => {
    process.kill(-primary.pid, 'SIGKILL')
    await once(primary, 'close')
    const isGone = (part) => {
      try {
        return SharedCache.remove(`${name}-${part}`) || true
      } catch {
        return false
      }
    }
    await until(() => ['pages', 'state'].every(isGone))
  })
  const url = `${(await once(primary.stdout, 'data'))[0]}`.trim()
  /** A request that a kill cuts short, or leaves unanswered, is made again. */
  const ask = (path, cookie = '') =>
    new Promise((resolve, reject) =>
      get(url + path, { agent: false, headers: { cookie }, signal: AbortSignal.timeout(3000) }, resolve).on(
        'error',
        reject,
      ),
    )
      .then(async (response) => ({
        status: response.statusCode,
        headers: response.headers,
        body: await text(response),
      }))
      .catch(() => sleep(20).then(() => ask(path, cookie)))

  const [killed, pages, lost] = [new Set(), [], []]
  let requests = 0
  const client = async (_, index) => {
    const cookie = (await ask(`/login/user${index}`)).headers['set-cookie'][0].split(';')[0]
    while (killed.size < KILLS || requests < 300) {
      const { user, worker } = JSON.parse((await ask('/me', cookie)).body)
      if (user !== `user${index}`) lost.push(index)
      const { status, body } = await ask('/page')
      if (status === 200) pages.push(body)
      if (++requests % 40 === 0 && killed.size < killed.add(worker).size) process.kill(worker, 'SIGKILL')
    }
  }
  await Promise.all(Array.from({ length: 8 }, client))
  t.deepEqual([lost, new Set(pages).size], [[], 1])
  t.true(pages.length <= 100 && pages.length > 50, `${pages.length} pages were served`)
})
