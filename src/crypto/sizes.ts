export const KEY_BYTES = 32
export const SIGNATURE_BYTES = 64
export const AEAD_NONCE_BYTES = 12
export const AEAD_TAG_BYTES = 16
export const AEAD_OVERHEAD_BYTES = AEAD_NONCE_BYTES + AEAD_TAG_BYTES
