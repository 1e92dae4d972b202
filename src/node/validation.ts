import type { z } from 'zod'

/** Turns the first thing that a schema objects to into one sentence. `noun` is what its keys are called. */
export function explainIssue(error: z.ZodError, schema: z.ZodObject, noun: string, input: unknown): string {
  const issue = error.issues.find(({ code }) => code === 'unrecognized_keys') ?? error.issues[0]!
  if (issue.code === 'unrecognized_keys') return unknownKey(issue.keys[0] as string, Object.keys(schema.shape), noun)
  const [key] = issue.path
  if (key === undefined) return `Expected an object of ${noun}s.`
  if ((input as Record<PropertyKey, unknown>)[key] === undefined) return `The ${noun} "${String(key)}" is missing.`
  return `The ${noun} "${issue.path.join('.')}" is wrong: ${issue.message.replace(/^[\w ]+: /, '')}.`
}

export function unknownKey(key: string, known: string[], noun: string): string {
  const shown = JSON.stringify(key.slice(0, 80))
  const [best] = known
    .map((name) => ({ name, distance: editDistance(key.slice(0, 80).toLowerCase(), name) }))
    .sort((a, b) => a.distance - b.distance)
  if (best && best.distance <= Math.max(2, best.name.length / 3))
    return `There is no ${noun} ${shown}. Did you mean "${best.name}"?`
  return `There is no ${noun} ${shown}. ${known.length > 0 ? `There are: ${known.join(', ')}.` : 'There are none.'}`
}

function editDistance(from: string, to: string): number {
  let row = Array.from({ length: to.length + 1 }, (_, index) => index)
  for (let i = 0; i < from.length; i++) {
    const next = [i + 1]
    for (let j = 0; j < to.length; j++) {
      next.push(Math.min(row[j]! + Number(from[i] !== to[j]), row[j + 1]! + 1, next[j]! + 1))
    }
    row = next
  }
  return row[to.length]!
}
