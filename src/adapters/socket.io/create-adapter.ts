// The entry of the socket.io adapter.

import type { Adapter } from 'socket.io-adapter'

import { ARENA_CHECKS, type ArenaOptions } from '../../arena/options'
import { checkName, checkOptions } from '../../runtime/arguments'
import { ArenaAdapter } from './arena-adapter'
import { Hub } from './hub'

/** For io.adapter(). Servers that name the same arena share their rooms. io.close() closes the arena. */
export function createAdapter(
  name: string,
  options?: ArenaOptions,
): (namespace: { server: object }) => Adapter {
  const [arenaName, arenaOptions] = [checkName(name), checkOptions(options, ARENA_CHECKS)]
  const hubs = new WeakMap<object, Hub>()
  // No arrow function, since socket.io calls it with `new`.
  return function adapterFor(namespace: { server: object }): Adapter {
    let hub = hubs.get(namespace.server)
    if (!hub?.isOpen) hubs.set(namespace.server, (hub = new Hub(arenaName, arenaOptions)))
    return new ArenaAdapter(namespace, hub)
  }
}
