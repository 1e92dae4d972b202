// The one door to ts-mls. Every operation works on a copy, and gives a `keep` that stages its result, so that the
// caller can put it in one transaction with its own rows.
import type {
  ClientConfig,
  ClientState,
  Decoder,
  KeyPackage,
  MLSMessage,
  PrivateKeyPackage,
  Proposal,
  Welcome,
} from 'ts-mls'
import { defaultClientConfig } from 'ts-mls/clientConfig.js'
import { applyProposals, createGroup, joinGroup } from 'ts-mls/clientState.js'
import { createCommit } from 'ts-mls/createCommit.js'
import { createApplicationMessage } from 'ts-mls/createMessage.js'
import { ratchetTreeFromExtension } from 'ts-mls/groupInfo.js'
import { decodeKeyPackage } from 'ts-mls/keyPackage.js'
import { decodeMlsMessage, encodeMlsMessage } from 'ts-mls/message.js'
import { unprotectPrivateMessage } from 'ts-mls/messageProtection.js'
import { processPublicMessage } from 'ts-mls/processMessages.js'
import { emptyPskIndex } from 'ts-mls/pskIndex.js'
import { decryptGroupInfo, decryptGroupSecrets } from 'ts-mls/welcome.js'
import type { Identity } from '../../contacts/identity.js'
import { digest } from '../../crypto/digest.js'
import { x25519 } from '../../crypto/primitives.js'
import { KEY_BYTES } from '../../crypto/sizes.js'
import type { Runtime } from '../../runtime/runtime.js'
import type { Schedule } from '../../store/schedule.js'
import type { Store } from '../../store/store.js'
import { asBuffer, toBase64url } from '../../wire/base64url.js'
import { MaepError, messageOf } from '../../wire/errors.js'
import { MAX_ADDS_PER_COMMIT, MAX_KEY_PACKAGE_BYTES, MAX_MEMBERS } from '../limits.js'
import type { OwnKeyPackage } from '../own-key-package.js'
import { holderOf, makeKeyPackage, vouchesFor } from './key-package.js'
import { Keyring } from './keyring.js'
import { nativeSuite } from './suite.js'
import { holderAt, isWithinBounds, leavesOf, repeatsKey, roomWithoutPath, type Leaf } from './tree.js'

const EPOCH_ID_BYTES = 12
const NONCE_BYTES = 16
/** Any scalar shows whether a point has low order. */
const SOME_SCALAR = Buffer.alloc(KEY_BYTES, 1)
/** How ts-mls says that a message's key is gone or out of reach. It has no code for that. */
const NO_SUCH_KEY = /^Desired gen/

const CONFIG: ClientConfig = {
  ...defaultClientConfig,
  authService: { validateCredential: (credential, key) => Promise.resolve(vouchesFor(credential, key)) },
  // A lane may overtake its window of messages. The keyring keeps earlier epochs, and not the library.
  keyRetentionConfig: { retainKeysForGenerations: 256, maximumForwardRatchetSteps: 1024, retainKeysForEpochs: 1 },
}

export interface Epoch {
  readonly id: string
  /** Who holds its keys. */
  readonly holders: readonly string[]
  keep(): void
}

/** What is wrong with MLS bytes from a peer. */
export class Unacceptable extends Error {
  get isSpentKey(): boolean {
    return NO_SUCH_KEY.test(this.message)
  }
}

export class Mls {
  readonly keyring: Keyring
  private readonly suite
  private rollbacks = 0

  constructor(private readonly parts: { store: Store; schedule: Schedule; identity: Identity; runtime: Runtime }) {
    this.keyring = new Keyring(parts)
    this.suite = nativeSuite(parts.runtime)
    parts.store.rolledBack.on(() => this.rollbacks++)
  }

  leaves(group: string): Leaf[] {
    return leavesOf(this.keyring.state(group).ratchetTree)
  }

  keyPackage(): Promise<OwnKeyPackage> {
    return this.steadily(() => makeKeyPackage(this.parts.identity, this.parts.runtime))
  }

  /** A new MLS group with this node alone in it. */
  found(group: string): Promise<Epoch> {
    return this.steadily(async () => {
      const own = await makeKeyPackage(this.parts.identity, this.parts.runtime)
      const mlsId = Buffer.concat([Buffer.from(group), this.parts.runtime.random(NONCE_BYTES)])
      return this.epoch(group, await createGroup(mlsId, ...keysOf(own), [], this.suite, CONFIG))
    })
  }

  /** Undefined unless it is that peer's, and could be added now. */
  checkKeyPackage(group: string, encoded: string, peerId: string): Promise<KeyPackage | undefined> {
    const state = this.state(group)
    return this.steadily(async () => {
      if (Buffer.byteLength(encoded, 'base64url') > MAX_KEY_PACKAGE_BYTES) throw new Error('It is too large.')
      const keyPackage = decode(decodeKeyPackage, encoded)
      await this.checkAdd(state, keyPackage, { sending: true })
      return holderOf(keyPackage.leafNode.credential) === peerId ? keyPackage : undefined
    }).catch((error: unknown) => (error instanceof Unacceptable ? undefined : Promise.reject(error as Error)))
  }

  /** How many of these a commit that removes nobody can add. */
  roomFor(group: string, keyPackages: readonly KeyPackage[]): number {
    const leaves = keyPackages.map(({ leafNode }) => leafNode)
    return roomWithoutPath(this.keyring.state(group).ratchetTree, leaves)
  }

  commit(
    group: string,
    { add, remove }: { add: readonly KeyPackage[]; remove: readonly Leaf[] },
  ): Promise<Epoch & { commit: string; welcome?: string }> {
    const state = this.state(group)
    const extraProposals: Proposal[] = [
      ...remove.map(({ index }) => ({ proposalType: 'remove' as const, remove: { removed: index } })),
      ...add.map((keyPackage) => ({ proposalType: 'add' as const, add: { keyPackage } })),
    ]
    return this.steadily(async () => {
      const { newState, commit, welcome } = await createCommit(
        { state, cipherSuite: this.suite },
        // The nonce keeps an owner that was put back in time from making one epoch twice, with two charters.
        {
          extraProposals,
          wireAsPublicMessage: true,
          ratchetTreeExtension: true,
          authenticatedData: this.parts.runtime.random(NONCE_BYTES),
        },
      )
      return {
        ...this.epoch(group, newState),
        commit: encodeMessage(commit),
        welcome: welcome && encodeMessage({ version: 'mls10', wireformat: 'mls_welcome', welcome }),
      }
    })
  }

  /** Gives undefined if the commit takes this node's leaf away. */
  follow(group: string, encoded: string, owner: string): Promise<Epoch | undefined> {
    const state = this.state(group)
    return this.steadily(async () => {
      const { publicMessage } = decodeMessage(encoded, 'mls_public_message')
      const { content } = publicMessage
      if (content.contentType !== 'commit') throw new Error('It is no commit.')
      if (content.sender.senderType !== 'member' || holderAt(state.ratchetTree, content.sender.leafIndex) !== owner)
        throw new Error('It was not made by the owner.')
      if (content.commit.proposals.length > MAX_MEMBERS + MAX_ADDS_PER_COMMIT)
        throw new Error('It has too many proposals.')
      let adds = 0
      for (const entry of content.commit.proposals) {
        const proposal = entry.proposalOrRefType === 'proposal' ? entry.proposal : undefined
        if (proposal?.proposalType === 'add' && ++adds <= MAX_ADDS_PER_COMMIT)
          await this.checkAdd(state, proposal.add.keyPackage, { sending: false })
        else if (proposal?.proposalType !== 'remove') throw new Error('It has a proposal that is not allowed.')
        else if (proposal.remove.removed === state.privatePath.leafIndex) return undefined
      }
      return this.epoch(group, (await processPublicMessage(state, publicMessage, emptyPskIndex, this.suite)).newState)
    })
  }

  /** The key packages that a welcome is for. */
  refsIn(encoded: string): string[] {
    try {
      return decodeMessage(encoded, 'mls_welcome').welcome.secrets.map(({ newMember }) => toBase64url(newMember))
    } catch (error) {
      throw new Unacceptable(messageOf(error))
    }
  }

  join(group: string, encoded: string, own: OwnKeyPackage): Promise<Epoch> {
    return this.steadily(async () => {
      const { welcome } = decodeMessage(encoded, 'mls_welcome')
      await this.checkTreeIn(welcome, own)
      const state = await joinGroup(welcome, ...keysOf(own), emptyPskIndex, this.suite, undefined, undefined, CONFIG)
      return this.epoch(group, state)
    })
  }

  /** In the latest epoch, whose id is given. The result must not leave before `keep` has been committed. */
  seal(group: string, id: string, plaintext: Buffer, label: string): Promise<{ mls: string; keep(): void }> {
    const state = this.state(group)
    return this.steadily(async () => {
      const { newState, privateMessage } = await createApplicationMessage(
        state,
        plaintext,
        this.suite,
        Buffer.from(label),
      )
      return {
        mls: encodeMessage({ version: 'mls10', wireformat: 'mls_private_message', privateMessage }),
        keep: () => this.keyring.turn(group, id, state.secretTree, newState.secretTree),
      }
    })
  }

  /** Only a message that `sender` has signed, under that label, opens. */
  open(
    group: string,
    id: string,
    encoded: string,
    { sender, label }: { sender: string; label: string },
  ): Promise<{ plaintext: Buffer; keep(): void }> {
    const { senderDataSecret, secretTree, ratchetTree, groupContext } = this.keyring.reader(group, id)
    return this.steadily(async () => {
      const { privateMessage } = decodeMessage(encoded, 'mls_private_message')
      if (asBuffer(privateMessage.authenticatedData).toString() !== label) throw new Error('It has another id.')
      const { tree, content: opened } = await unprotectPrivateMessage(
        senderDataSecret,
        privateMessage,
        secretTree,
        ratchetTree,
        groupContext,
        CONFIG.keyRetentionConfig,
        this.suite,
      )
      const { content } = opened
      if (content.contentType !== 'application') throw new Error('It is no application message.')
      if (content.sender.senderType !== 'member' || holderAt(ratchetTree, content.sender.leafIndex) !== sender)
        throw new Error('Another member wrote it.')
      return {
        plaintext: asBuffer(content.applicationData),
        keep: () => this.keyring.turn(group, id, secretTree, tree),
      }
    })
  }

  /** The library would work through a tree of any size. */
  private async checkTreeIn(welcome: Welcome, own: OwnKeyPackage): Promise<void> {
    const { hpke, kdf } = this.suite
    const key = await hpke.importPrivateKey(Buffer.from(own.initSecret, 'base64url'))
    const secrets = await decryptGroupSecrets(key, Buffer.from(own.ref, 'base64url'), welcome, hpke)
    const noPsk = new Uint8Array(kdf.size)
    const info = secrets && (await decryptGroupInfo(welcome, secrets.joinerSecret, noPsk, this.suite))
    const tree = info && ratchetTreeFromExtension(info)
    if (!tree) throw new Error('It has no tree.')
    if (!isWithinBounds(tree)) throw new Error(`Its tree is larger than that of ${MAX_MEMBERS} members.`)
  }

  /** One at a time, because the library checks a commit's adds side by side and leaves a second failure unhandled. */
  private async checkAdd(state: ClientState, keyPackage: KeyPackage, { sending }: { sending: boolean }): Promise<void> {
    // Nothing can be encrypted to such a key, so every later commit would fail.
    if (![keyPackage.initKey, keyPackage.leafNode.hpkePublicKey].every((key) => x25519(SOME_SCALAR, asBuffer(key))))
      throw new Error('A key package has a key of low order.')
    if (repeatsKey(state.ratchetTree, keyPackage.leafNode)) throw new Error('A key package has a key that is in use.')
    if (!keyPackage.leafNode.capabilities.credentials.includes('basic'))
      throw new Error('A key package does not take basic credentials.')
    const proposal: Proposal = { proposalType: 'add', add: { keyPackage } }
    await applyProposals(
      state,
      [{ proposalOrRefType: 'proposal', proposal }],
      undefined,
      emptyPskIndex,
      sending,
      this.suite,
    )
  }

  private state(group: string): ClientState {
    return { ...this.keyring.state(group), clientConfig: CONFIG }
  }

  private epoch(group: string, state: ClientState): Epoch {
    const id = digest(state.keySchedule.epochAuthenticator).toString('base64url', 0, EPOCH_ID_BYTES)
    const holders = leavesOf(state.ratchetTree).map(({ peer }) => peer)
    return { id, holders, keep: () => this.keyring.enter(group, id, state) }
  }

  /** Throws the result away if the store has dropped a batch meanwhile, which the work may have been based on. */
  private async steadily<Result>(work: () => Promise<Result>): Promise<Result> {
    const { store, runtime } = this.parts
    const { rollbacks } = this
    if (store.failure) throw store.failure
    const result = await work().catch((error: unknown) => new Unacceptable(messageOf(error), { cause: error }))
    runtime.signal.throwIfAborted()
    if (this.rollbacks !== rollbacks) throw new MaepError('ERR_STORAGE', 'A write failed meanwhile. Try again.')
    if (result instanceof Unacceptable) throw result
    return result
  }
}

function keysOf(own: OwnKeyPackage): [KeyPackage, PrivateKeyPackage] {
  const bytes = (text: string): Buffer => Buffer.from(text, 'base64url')
  return [
    decode(decodeKeyPackage, own.encoded),
    {
      initPrivateKey: bytes(own.initSecret),
      hpkePrivateKey: bytes(own.leafSecret),
      signaturePrivateKey: bytes(own.signatureSecret),
    },
  ]
}

function decode<Value>(decoder: Decoder<Value>, encoded: string): Value {
  const bytes = new Uint8Array(Buffer.from(encoded, 'base64url'))
  const decoded = decoder(bytes, 0)
  if (decoded?.[1] !== bytes.length) throw new Error('Its MLS bytes are malformed.')
  return decoded[0]
}

function decodeMessage<Format extends MLSMessage['wireformat']>(
  encoded: string,
  format: Format,
): Extract<MLSMessage, { wireformat: Format }> {
  const message = decode(decodeMlsMessage, encoded)
  if (message.wireformat !== format) throw new Error(`Expected an ${format}, and not an ${message.wireformat}.`)
  return message as Extract<MLSMessage, { wireformat: Format }>
}

function encodeMessage(message: MLSMessage): string {
  return toBase64url(encodeMlsMessage(message))
}
