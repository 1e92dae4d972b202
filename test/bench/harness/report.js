// A row gives lines: {measure, unit, samples, baseline?: {name, samples}, must?, aim?}. `samples` may be a sentence
// that says why there are none. A target is a list of bounds, of which one has to hold.
import { median } from './sampling.js'

export const timesAtLeast = (limit) => ({ of: 'ratio', relation: '>=', limit })
export const timesAtMost = (limit) => ({ of: 'ratio', relation: '<=', limit })
export const atLeast = (limit) => ({ of: 'figure', relation: '>=', limit })
export const atMost = (limit) => ({ of: 'figure', relation: '<=', limit })

const figureOf = (samples) => (Array.isArray(samples) ? median(samples) : undefined)

export function judge({ samples, baseline, must, aim, ...line }) {
  const figure = figureOf(samples)
  const base = figureOf(baseline?.samples)
  const values = { figure, ratio: figure !== undefined && base ? figure / base : undefined }
  const holds = (target) =>
    target?.some(({ of, relation, limit }) => (relation === '>=' ? values[of] >= limit : values[of] <= limit))
  const verdict = () => {
    if (figure === undefined) return samples
    if (typeof baseline?.samples === 'string') return `${baseline.name} ${baseline.samples}`
    if (holds(aim)) return 'aim met'
    if (must) return holds(must) ? 'must met' : 'SHORT'
    return ''
  }
  return {
    ...line,
    ...values,
    samples,
    baseline: baseline && { ...baseline, figure: base },
    must,
    aim,
    verdict: verdict(),
  }
}

const number = (value) => value.toLocaleString('en-US', { maximumSignificantDigits: 3 })

export function table(lines) {
  const cellsOf = ({ measure, unit, figure, baseline, ratio, must, aim, verdict }) => {
    const target = (bounds = []) =>
      bounds.map(({ of, relation, limit }) => `${relation} ${limit} ${of === 'ratio' ? 'x' : unit}`).join(' or ')
    return [
      measure,
      figure === undefined ? '' : `${number(figure)} ${unit}`,
      baseline?.figure === undefined ? '' : `${number(baseline.figure)} (${baseline.name})`,
      ratio === undefined ? '' : `${ratio.toFixed(2)} x`,
      target(must),
      target(aim),
      verdict,
    ]
  }
  const rows = [['Measure', 'Figure', 'Baseline', 'Ratio', 'Must', 'Aim', 'Verdict'], ...lines.map(cellsOf)]
  const widths = rows[0].map((_, column) => Math.max(...rows.map((cells) => cells[column].length)))
  rows.splice(
    1,
    0,
    widths.map((width) => '-'.repeat(width)),
  )
  return rows.map((cells) => `| ${cells.map((cell, column) => cell.padEnd(widths[column])).join(' | ')} |`).join('\n')
}
