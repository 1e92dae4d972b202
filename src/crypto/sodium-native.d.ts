// The published types describe version 2 of the package and lack half of what we use.
declare module 'sodium-native' {
  type Encrypt = (
    out: Uint8Array,
    plaintext: Uint8Array,
    ad: Uint8Array,
    unused: null,
    nonce: Uint8Array,
    key: Uint8Array,
  ) => number
  type Decrypt = (
    out: Uint8Array,
    unused: null,
    ciphertext: Uint8Array,
    ad: Uint8Array,
    nonce: Uint8Array,
    key: Uint8Array,
  ) => number

  const sodium: {
    crypto_scalarmult_base(publicKey: Uint8Array, secretKey: Uint8Array): void
    crypto_scalarmult(shared: Uint8Array, secretKey: Uint8Array, publicKey: Uint8Array): void
    crypto_sign_seed_keypair(publicKey: Uint8Array, secretKey: Uint8Array, seed: Uint8Array): void
    crypto_sign_detached(signature: Uint8Array, message: Uint8Array, secretKey: Uint8Array): void
    crypto_sign_verify_detached(signature: Uint8Array, message: Uint8Array, publicKey: Uint8Array): boolean
    crypto_auth(tag: Uint8Array, message: Uint8Array, key: Uint8Array): void
    crypto_aead_chacha20poly1305_ietf_encrypt: Encrypt
    crypto_aead_chacha20poly1305_ietf_decrypt: Decrypt
    crypto_aead_xchacha20poly1305_ietf_encrypt: Encrypt
    crypto_aead_xchacha20poly1305_ietf_decrypt: Decrypt
  }
  export default sodium
  export type { Decrypt, Encrypt }
}
