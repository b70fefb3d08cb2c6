// The ratios that stand for the whole benchmark.

export interface Headline {
  label: string
  peer: string
  /** Round by round. */
  ratios: number[]
}

/** Each one's name in the scorecard, and its label. */
const HEADLINES: [work: RegExp, label: string][] = [
  [/^256 B: messages \/ child.send/, 'send, 256 B'],
  [/^256 B: consume \//, 'consume, 256 B'],
  [/^256 B: batches \//, 'sendMany, 256 B'],
  [/^4 KiB: batches \//, 'sendMany, 4 KiB'],
  [/^1 MiB: batches \//, 'sendMany, 1 MiB'],
  [/^cache: get \/ pipelined/, 'cache, get'],
  [/^cache: set \//, 'cache, set'],
  [/^64 callers: append \//, 'log, 64 callers'],
  [/^put \+ flushSync \//, 'log, one caller'],
  [/^put, 4 KiB \//, 'log, streaming 4 KiB'],
  [/^replay \//, 'log, replay'],
  [/^tree: get \//, 'tree, get'],
  [/^tree: load \//, 'tree, load'],
  [/^tree: scan \//, 'tree, scan'],
  [/^tree: list \//, 'tree, list'],
  [/^tree: 64 callers \//, 'tree, 64 callers'],
]

/** A headline whose suite has not run is taken from its row in the page. Undefined if one has no such row. */
export function headlinesOf(ratios: Map<string, number[]>, page: string): Headline[] | undefined {
  const headlines = HEADLINES.flatMap(([pattern, label]: [RegExp, string]): Headline[] => {
    const found = [...ratios].find(([work]: [string, number[]]): boolean => pattern.test(work))
    return found === undefined
      ? rowIn(page, label)
      : [{ label, peer: found[0].split(' / ')[1], ratios: found[1] }]
  })
  return headlines.length === HEADLINES.length ? headlines : undefined
}

function rowIn(page: string, label: string): Headline[] {
  const row = new RegExp(`^\\| ${label} +\\| (.+?) +\\| ([\\d.,]+) ±(\\d+)%`, 'm').exec(page)
  if (row === null) return []
  const [median, spread] = [Number(row[2].replaceAll(',', '')), Number(row[3]) / 100]
  return [{ label, peer: row[1], ratios: [median * (1 - spread), median, median * (1 + spread)] }]
}
