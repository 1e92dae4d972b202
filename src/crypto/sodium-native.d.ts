// The published types describe version 2 of the package and lack half of what we use.
declare module 'sodium-native' {
  type Encrypt = (out: Buffer, plaintext: Buffer, ad: Buffer, unused: null, nonce: Buffer, key: Buffer) => number
  type Decrypt = (out: Buffer, unused: null, ciphertext: Buffer, ad: Buffer, nonce: Buffer, key: Buffer) => number

  const sodium: {
    crypto_scalarmult_base(publicKey: Buffer, secretKey: Buffer): void
    crypto_scalarmult(shared: Buffer, secretKey: Buffer, publicKey: Buffer): void
    crypto_sign_seed_keypair(publicKey: Buffer, secretKey: Buffer, seed: Buffer): void
    crypto_sign_detached(signature: Buffer, message: Buffer, secretKey: Buffer): void
    crypto_sign_verify_detached(signature: Buffer, message: Buffer, publicKey: Buffer): boolean
    crypto_auth(tag: Buffer, message: Buffer, key: Buffer): void
    crypto_aead_chacha20poly1305_ietf_encrypt: Encrypt
    crypto_aead_chacha20poly1305_ietf_decrypt: Decrypt
    crypto_aead_xchacha20poly1305_ietf_encrypt: Encrypt
    crypto_aead_xchacha20poly1305_ietf_decrypt: Decrypt
  }
  export default sodium
  export type { Decrypt, Encrypt }
}
