// Draws the README's chart of headline ratios, as SVG.

import type { Headline } from './headlines'
import { figure, quantile } from './report'

const [WIDTH, ROW, TOP, LABEL_START, BAR_START, BAR_ROOM] = [760, 24, 40, 10, 340, 360]

/** A bar for each median, with a line between its quartiles. */
export function drawChart(headlines: Headline[]): string {
  const rows = headlines.map(({ label, peer, ratios }: Headline): [string, string, number[]] => [
    label,
    peer,
    [0.25, 0.5, 0.75].map((share: number): number => quantile(ratios, share)),
  ])
  const most = Math.max(...rows.map(([, , [, , high]]: [string, string, number[]]): number => high))
  const xOf = (ratio: number): number => Math.round(BAR_START + (BAR_ROOM * ratio) / most)
  const height = TOP + ROW * rows.length + 10
  const drawRow = ([label, peer, [low, middle, high]]: [string, string, number[]], index: number): string => {
    const y = TOP + ROW * index
    return (
      `<text x="${LABEL_START}" y="${y + 14}">${label} <tspan fill="#666">against ${peer}</tspan></text>` +
      `<rect x="${BAR_START}" y="${y + 2}" width="${xOf(middle) - BAR_START}" height="16" fill="#4a8fc7"/>` +
      `<path d="M${xOf(low)} ${y + 10}H${xOf(high)}" stroke="#222"/>` +
      `<text x="${xOf(high) + 6}" y="${y + 14}">${figure(middle)}×</text>`
    )
  }
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${height}" width="${WIDTH}" font-family="sans-serif" font-size="12">`,
    `<rect width="${WIDTH}" height="${height}" fill="#fff"/>`,
    `<text x="${LABEL_START}" y="22" font-weight="bold">Times as fast as the peer: median and quartiles. The dashed line is the peer.</text>`,
    ...rows.map(drawRow),
    `<path d="M${xOf(1)} ${TOP - 4}V${height - 6}" stroke="#222" stroke-dasharray="3"/>`,
    '</svg>\n',
  ].join('\n')
}
