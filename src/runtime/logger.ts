type LogMethod = (fields: Record<string, unknown>, message: string) => void

/** The part of pino's interface that we use. Fields hold ids and reasons, never content or keys. */
export interface Logger {
  debug: LogMethod
  info: LogMethod
  warn: LogMethod
  error: LogMethod
}

const ignore: LogMethod = () => {}

export const silentLogger: Logger = { debug: ignore, info: ignore, warn: ignore, error: ignore }
