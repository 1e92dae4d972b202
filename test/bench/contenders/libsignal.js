// The version is held back on purpose: later ones add a post-quantum ratchet, which is work that ours does not do.
import { importPeer } from '../harness/peers.js'

const signal = await importPeer('@signalapp/libsignal-client')

/** Stores in memory that keep the library's own objects, which is the cheapest that its interface allows. */
function party(name) {
  const [identity, prekey] = [signal.PrivateKey.generate(), signal.PrivateKey.generate()]
  const signature = identity.sign(prekey.getPublicKey().serialize())
  let session = null
  let peerIdentity = null
  const store = (Base, methods) => Object.assign(new Base(), methods)
  return {
    address: signal.ProtocolAddress.new(name, 1),
    bundle: signal.PreKeyBundle.new(1, 1, null, null, 1, prekey.getPublicKey(), signature, identity.getPublicKey()),
    stores: [
      store(signal.SessionStore, {
        getSession: async () => session,
        saveSession: async (_address, record) => void (session = record),
      }),
      store(signal.IdentityKeyStore, {
        getIdentityKey: async () => identity,
        getLocalRegistrationId: async () => 1,
        getIdentity: async () => peerIdentity,
        isTrustedIdentity: async () => true,
        async saveIdentity(_address, key) {
          peerIdentity = key
          return signal.IdentityChange?.NewOrUnchanged ?? false
        },
      }),
    ],
    prekeyStores: [
      new signal.PreKeyStore(),
      store(signal.SignedPreKeyStore, {
        getSignedPreKey: async () =>
          signal.SignedPreKeyRecord.new(1, Date.now(), prekey.getPublicKey(), prekey, signature),
      }),
      new signal.KyberPreKeyStore(),
    ],
  }
}

export async function converse() {
  const parties = [party('alice'), party('bob')]
  await signal.processPreKeyBundle(parties[1].bundle, parties[1].address, ...parties[0].stores)
  return async (from, plaintext) => {
    const [sender, recipient] = [parties[from], parties[1 - from]]
    const message = await signal.signalEncrypt(plaintext, recipient.address, ...sender.stores)
    const rest = [sender.address, ...recipient.stores]
    return message.type() === signal.CiphertextMessageType.PreKey
      ? signal.signalDecryptPreKey(
          signal.PreKeySignalMessage.deserialize(message.serialize()),
          ...rest,
          ...recipient.prekeyStores,
        )
      : signal.signalDecrypt(signal.SignalMessage.deserialize(message.serialize()), ...rest)
  }
}
