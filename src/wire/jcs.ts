/**
 * The RFC 8785 form of a value within the JSON profile. Members that are `undefined` are left out.
 * JSON.stringify already writes strings and integers as §3.2.2 asks, and the default sort is that of §3.2.3.
 */
export function canonicalJson(value: unknown): string {
  if (typeof value !== 'object' || value === null) return JSON.stringify(value)
  if (Array.isArray(value)) return `[${value.map(canonicalJson).join(',')}]`
  let members = ''
  for (const key of Object.keys(value).sort()) {
    const member = (value as Record<string, unknown>)[key]
    if (member !== undefined) members += `${members && ','}${JSON.stringify(key)}:${canonicalJson(member)}`
  }
  return `{${members}}`
}

/** The bytes that a signature covers: a line that names its purpose, then the canonical value. */
export function signingInput(purpose: string, value: unknown): Buffer {
  return Buffer.from(`${purpose}\n${canonicalJson(value)}`)
}
