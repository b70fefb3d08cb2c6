// The acknowledgements that one broadcast is owed by the clients of other servers.

interface Owed {
  clients: number | undefined
  acks: number
}

/**
 * socket.io waits for as many acknowledgements as each server has reported clients. So a server's count is held back
 * until they are all in, or until it has died and no more can come.
 */
export class AckTally {
  readonly #byServer = new Map<string, Owed>()
  readonly #report: (clients: number) => void

  constructor(servers: string[], report: (clients: number) => void) {
    for (const server of servers) this.#byServer.set(server, { clients: undefined, acks: 0 })
    this.#report = report
  }

  get isComplete(): boolean {
    return this.#byServer.size === 0
  }

  awaits(server: string): boolean {
    return this.#byServer.has(server)
  }

  /** Notes a server's count of clients or, with none, one acknowledgement. */
  note(server: string, clients: number | undefined): void {
    const owed = this.#byServer.get(server)
    if (owed === undefined) return
    if (clients === undefined) owed.acks++
    else owed.clients = clients
    if (owed.acks === owed.clients) this.close(server)
  }

  close(server: string): void {
    const owed = this.#byServer.get(server)
    this.#byServer.delete(server)
    if (owed !== undefined) this.#report(owed.acks)
  }
}
