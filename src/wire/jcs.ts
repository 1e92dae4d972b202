/** Text that JSON writes as it is. Testing for that is several times faster than JSON.stringify. */
const PLAIN_TEXT = /^[ !#-[\]-~]*$/

/**
 * The RFC 8785 form of a value within the JSON profile. Members that are `undefined` are left out, and so are those
 * of the outermost object that `without` names. JSON.stringify already writes strings and integers as §3.2.2 asks,
 * and the default sort is that of §3.2.3.
 */
export function canonicalJson(value: unknown, without?: readonly string[]): string {
  if (typeof value === 'string') return quote(value)
  if (typeof value !== 'object' || value === null) return JSON.stringify(value)
  if (Array.isArray(value)) return `[${value.map((item) => canonicalJson(item)).join(',')}]`
  let members = ''
  for (const key of sortedKeys(value)) {
    const member = (value as Record<string, unknown>)[key]
    if (member === undefined || without?.includes(key)) continue
    members += `${members && ','}${quote(key)}:${canonicalJson(member)}`
  }
  return `{${members}}`
}

/** The bytes that a signature covers: a line that names its purpose, then the canonical value. */
export function signingInput(purpose: string, value: unknown, without?: readonly string[]): Buffer {
  return Buffer.from(`${purpose}\n${canonicalJson(value, without)}`)
}

export function quote(text: string): string {
  return PLAIN_TEXT.test(text) ? `"${text}"` : JSON.stringify(text)
}

function sortedKeys(value: object): string[] {
  const keys = Object.keys(value)
  return keys.every((key, index) => index === 0 || keys[index - 1]! < key) ? keys : keys.sort()
}
