// Medians, spreads and Markdown tables.

export function quantile(samples: ArrayLike<number>, share: number): number {
  const sorted = Float64Array.from(samples).toSorted()
  return sorted[Math.min(sorted.length - 1, Math.floor(share * sorted.length))]
}

export function median(samples: ArrayLike<number>): number {
  return quantile(samples, 0.5)
}

export function figure(value: number): string {
  return value >= 100
    ? Math.round(value).toLocaleString('en-US')
    : value.toPrecision(Math.abs(value) < 0.1 ? 2 : 3)
}

/** The median, and half the distance between the quartiles as a share of it. */
export function withSpread(samples: number[]): string {
  const spread = (quantile(samples, 0.75) - quantile(samples, 0.25)) / 2 / Math.abs(median(samples) || 1)
  return `${figure(median(samples))} ±${Math.round(100 * spread)}%`
}

export function sizeLabel(bytes: number): string {
  if (bytes >= 2 ** 20) return `${bytes / 2 ** 20} MiB`
  return bytes >= 2 ** 10 ? `${bytes / 2 ** 10} KiB` : `${bytes} B`
}

/** The Markdown of each table that was printed, by its title. */
export const printedTables: Map<string, string> = new Map()

export function printTable(title: string, rows: string[][]): void {
  printedTables.set(title, markdownOf(rows))
  console.log(`\n### ${title}\n\n${markdownOf(rows)}`)
}

export function markdownOf(rows: string[][]): string {
  const widths = rows[0].map((_: string, column: number): number =>
    Math.max(3, ...rows.map((row: string[]): number => row[column].length)),
  )
  const line = (cells: string[]): string =>
    `| ${cells.map((cell: string, column: number): string => cell.padEnd(widths[column])).join(' | ')} |`
  const rule = widths.map((width: number): string => '-'.repeat(width))
  return [rows[0], rule, ...rows.slice(1)].map(line).join('\n')
}

export type Bound = { atLeast: number } | { atMost: number }

/** Collects the ratios that have a target, for one table at the end. */
export class Scorecard {
  /** By the name of the work, round by round. */
  readonly ratios: Map<string, number[]> = new Map()
  readonly #rows: string[][] = [['work', 'ratio', 'target', 'met']]

  /** Pairs the samples round by round, since neighbouring rounds share the machine's mood. */
  compare(work: string, ours: number[], peer: number[], bound: Bound): void {
    const ratios = ours.map((sample: number, round: number): number => sample / peer[round])
    const isMet = 'atLeast' in bound ? median(ratios) >= bound.atLeast : median(ratios) <= bound.atMost
    const target = 'atLeast' in bound ? `≥ ${bound.atLeast}` : `≤ ${bound.atMost}`
    this.ratios.set(work, ratios)
    this.#rows.push([work, withSpread(ratios), target, isMet ? 'yes' : 'NO'])
  }

  /** For a figure whose target is a plain number. */
  limit(work: string, samples: number[], atMost: number): void {
    this.compare(
      work,
      samples,
      samples.map((): number => 1),
      { atMost },
    )
  }

  print(): void {
    if (this.#rows.length > 1) printTable('Ratios and targets', this.#rows)
  }
}

/** Samples by column, and then by row. */
export function printRates(
  title: string,
  unit: string,
  columns: Record<string, Record<string, number[]>>,
): void {
  const samples = Object.values(columns)
  const rows = Object.keys(samples[0]).map((name: string): string[] => [
    name,
    ...samples.map((column: Record<string, number[]>): string => withSpread(column[name])),
  ])
  printTable(title, [[unit, ...Object.keys(columns)], ...rows])
}
