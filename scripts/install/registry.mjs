// An npm registry on the loopback interface, which has only the packages that it is given.

import { createHash } from 'node:crypto'
import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { createServer } from 'node:http'

/** A package without a tarball is listed all the same, so that the installer has to choose among the platforms. */
export async function serve(packages) {
  const bodies = new Map()
  const server = createServer(({ url }, response) =>
    response.writeHead(bodies.has(url) ? 200 : 404).end(bodies.get(url) ?? '{}'),
  )
  await once(server.listen(0, '127.0.0.1').unref(), 'listening')
  const origin = `http://127.0.0.1:${server.address().port}`
  for (const { manifest, tarball } of packages) {
    const [{ name, version }, bytes] = [manifest, tarball ? readFileSync(tarball) : '']
    const path = `/${name}/-/${name}-${version}.tgz`
    const dist = {
      tarball: origin + path,
      integrity: `sha512-${createHash('sha512').update(bytes).digest('base64')}`,
    }
    bodies.set(
      `/${name}`,
      JSON.stringify({
        name,
        'dist-tags': { latest: version },
        versions: { [version]: { ...manifest, dist } },
      }),
    )
    if (tarball) bodies.set(path, bytes)
  }
  return origin
}
