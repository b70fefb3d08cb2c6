// All of a strict container's conditions at once.

import fs from 'node:fs'
import { constants } from 'node:os'
import { dirname, join } from 'node:path'

import { compiled } from '../support/compiled.mjs'
import { namespaceTest, ROOT, withPrivateMounts } from '../support/processes.mjs'
import { run } from '../support/programs.mjs'
import { scratchFolder } from '../support/scratch.mjs'
import { IS_LONG } from '../support/soak.mjs'

namespaceTest('--mount')(
  'npm start works without root or io_uring, in 64 MB of /dev/shm, 256 descriptors and 64 KiB of memlock',
  async (t) => {
    const home = scratchFolder(t)
    fs.chmodSync(home, 0o777)
    // The checkout and Node may lie where only root can reach them.
    const places = { app: ROOT, node: dirname(dirname(process.execPath)) }
    for (const place of Object.keys(places)) fs.mkdirSync(join(home, place))
    const mounts = Object.entries(places).map(
      ([place, source]) => `mount --bind -o ro '${source}' ${home}/${place}`,
    )
    const prefix = [
      ...withPrivateMounts(
        [...mounts, 'mount -t tmpfs -o size=64m tmpfs /dev/shm', `cd ${home}/app`].join(' && '),
      ),
      compiled(t, 'refuse'),
      ...`setup ${constants.errno.EPERM} /usr/bin/env`.split(' '),
      ...'prlimit --nofile=256 --memlock=65536 setpriv --reuid=65534 --regid=65534 --clear-groups'.split(' '),
      ...`env -i HOME=${home} TMPDIR=${home} PATH=${home}/node/bin:/usr/bin:/bin`.split(' '),
    ]
    // A binary that was built elsewhere would be built again.
    const start = fs.existsSync(join(ROOT, 'generated/.inputs')) ? 'npm start' : 'npm start --ignore-scripts'
    const script = `node dist/src/cli/main.js doctor ~ && ${start} ${IS_LONG ? '' : '-- node_modules/typescript'} && ls /dev/shm | wc -l`
    const { status, stdout, stderr } = await run(['sh', '-c', script], { prefix })
    t.is(status, 0, stderr)
    t.regex(stdout, /of 64 MiB.*refused with E[A-Z]+.*every byte matches.*hashes match.*\n0\n$/s)
    t.log(stdout.match(/^Archived .*? bytes/m)[0])
  },
)
