// A photo service under pm2: three web instances and two workers. None is special, and nothing else runs.
// Usage: DATA=FOLDER SECRET=TEXT npx pm2 start build/examples/service/ecosystem.config.js
// PORT and NAME are optional. With REDIS_URL, its sessions, limits, channels, jobs and socket.io are in Redis.

import { join } from 'node:path'

const common = { exec_mode: 'cluster', wait_ready: true, listen_timeout: 60_000, kill_timeout: 20_000 }

export const apps: object[] = [
  { ...common, name: 'web', script: join(__dirname, 'web.js'), instances: 3 },
  { ...common, name: 'worker', script: join(__dirname, 'worker.js'), instances: 2 },
]
