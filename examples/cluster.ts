// A cluster whose workers all read one large dataset in place: it takes its memory once, however many they are.
// Usage: node build/examples/cluster.js [WORKERS [NUMBERS]]

import cluster from 'node:cluster'
import { once } from 'node:events'

import { SharedArena } from 'bytekeel'

const [workers = 4, numbers = 2_000_000] = process.argv.slice(2).map(Number)

async function lead(): Promise<void> {
  // The dataset is never acknowledged, and stays for as long as any process has the arena open.
  using arena = SharedArena.create(`set${process.pid}`, { ttlMs: Infinity })
  const room = arena.reserve(numbers * Float64Array.BYTES_PER_ELEMENT)
  const dataset = new Float64Array(room.bytes.buffer, room.bytes.byteOffset, numbers)
  for (let index = 0; index < numbers; index++) dataset[index] = index
  const handle = room.commit()

  const sumIn = async (_: unknown, share: number): Promise<number> => {
    const worker = cluster.fork({ ARENA: arena.name, DATASET: handle.toString(), SHARE: share })
    const [sum] = (await once(worker, 'message')) as [number]
    await once(worker.disconnect(), 'exit')
    return sum
  }
  const sums = await Promise.all(Array.from({ length: workers }, sumIn))
  console.log(
    `${workers} workers summed ${numbers} numbers: ${sums.reduce((all: number, sum: number): number => all + sum)}`,
  )
}

function work({ ARENA = '', DATASET = '', SHARE }: NodeJS.ProcessEnv): void {
  using arena = SharedArena.attach(ARENA)
  using view = arena.view(DATASET)
  if (view === undefined) throw new Error('the dataset has gone')
  const dataset = new Float64Array(view.bytes.buffer, view.bytes.byteOffset, numbers)
  let sum = 0
  for (let index = Number(SHARE); index < numbers; index += workers) sum += dataset[index]
  process.send?.(sum)
}

if (cluster.isPrimary) void lead()
else work(process.env)
