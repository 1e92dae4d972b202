/** The outcome of one check of `maepd doctor`. */
export interface Finding {
  check: string
  state: 'ok' | 'warn' | 'fail'
  details: string
  /** What to do about it. Everything that is not `ok` has this. */
  advice?: string
}

export function ok(check: string, details: string): Finding {
  return { check, state: 'ok', details }
}

export function warn(check: string, details: string, advice: string): Finding {
  return { check, state: 'warn', details, advice }
}

export function fail(check: string, details: string, advice: string): Finding {
  return { check, state: 'fail', details, advice }
}
