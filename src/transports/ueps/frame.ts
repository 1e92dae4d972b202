// A UEPS frame is a run of fields, each `tag || u16_be length || value`, that ends with the payload field.

export const Tag = {
  version: 0x01,
  currentLayer: 0x02,
  targetLayer: 0x03,
  intent: 0x04,
  threatScore: 0x05,
  hmac: 0x06,
  payload: 0xff,
} as const

/** The reserved intents. None has a payload format or a handler of its own. */
export const Intent = { handshake: 0x01, compute: 0x20, rehab: 0x30, custom: 0xff } as const

export const FIELD_PREFIX_BYTES = 3
export const MAX_PAYLOAD_BYTES = 0xffff

export interface Header {
  version: number
  currentLayer: number
  targetLayer: number
  intent: number
  threatScore: number
}

/** In the order in which they are written, each with the size of its value. */
export const HEADER_FIELDS: readonly (readonly [name: keyof Header, bytes: number])[] = [
  ['version', 1],
  ['currentLayer', 1],
  ['targetLayer', 1],
  ['intent', 1],
  ['threatScore', 2],
]

/** A field with a tag that UEPS does not define. The HMAC covers it. */
export interface UnknownField {
  tag: number
  value: Buffer
}

export interface Frame extends Header {
  payload: Buffer
  unknownFields: UnknownField[]
}

export function formatByte(value: number): string {
  return `0x${value.toString(16).padStart(2, '0')}`
}
