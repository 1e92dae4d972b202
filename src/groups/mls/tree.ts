import type { LeafNode, RatchetTree } from 'ts-mls'
import { addLeafNode } from 'ts-mls/ratchetTree.js'
import { directPath, leafToNodeIndex, leafWidth, toLeafIndex } from 'ts-mls/treemath.js'
import { MAX_MEMBERS } from '../limits.js'
import { holderOf } from './key-package.js'

export interface Leaf {
  readonly index: number
  readonly peer: string
  /** It has made a commit, so the nodes above it may have keys. */
  readonly hasCommitted: boolean
}

export function leavesOf(tree: RatchetTree): Leaf[] {
  return tree.flatMap((node, at) =>
    node?.nodeType === 'leaf'
      ? { index: at / 2, peer: holderOf(node.leaf.credential), hasCommitted: node.leaf.leafNodeSource === 'commit' }
      : [],
  )
}

export function holderAt(tree: RatchetTree, leafIndex: number): string | undefined {
  const node = tree[2 * leafIndex]
  return node?.nodeType === 'leaf' ? holderOf(node.leaf.credential) : undefined
}

/** Whether a full group could have it. A blank node is one byte of a welcome, and costs as much work as any other. */
export function isWithinBounds(tree: RatchetTree): boolean {
  // The lowest bit that is not set in a node's index is the number of leaves under it.
  const listsOnlyItsOwn = (node: RatchetTree[number], at: number): boolean =>
    node?.nodeType !== 'parent' || node.parent.unmergedLeaves.length <= (~at & (at + 1))
  return tree.length < 2 * MAX_MEMBERS && tree.every(listsOnlyItsOwn)
}

/** ts-mls 1.6.4 adds such a leaf, and from then on neither adds to the tree nor joins it. */
export function repeatsKey(tree: RatchetTree, { hpkePublicKey, signaturePublicKey }: LeafNode): boolean {
  const same = (first: Uint8Array, second: Uint8Array): boolean => Buffer.compare(first, second) === 0
  return tree.some((node) =>
    node?.nodeType === 'leaf'
      ? same(node.leaf.hpkePublicKey, hpkePublicKey) || same(node.leaf.signaturePublicKey, signaturePublicKey)
      : node !== undefined && same(node.parent.hpkePublicKey, hpkePublicKey),
  )
}

/**
 * How many of these leaves one commit without a path can add. RFC 9420 allows any number, but ts-mls 1.6.4 will not
 * join a tree in which two nodes above an unmerged leaf list different unmerged leaves.
 */
export function roomWithoutPath(tree: RatchetTree, leaves: readonly LeafNode[]): number {
  let grown = tree
  const tooMany = leaves.findIndex((leaf) => !canBeJoined((grown = addLeafNode(grown, leaf)[0])))
  return tooMany === -1 ? leaves.length : tooMany
}

function canBeJoined(tree: RatchetTree): boolean {
  const unmerged = tree.map((node) => (node?.nodeType === 'parent' ? node.parent.unmergedLeaves : undefined))
  const listed = unmerged.map((leaves) => leaves?.join())
  return unmerged.every((leaves = [], at) =>
    leaves.every((leaf) =>
      directPath(leafToNodeIndex(toLeafIndex(leaf)), leafWidth(tree.length)).every(
        (above) => listed[above] === undefined || listed[above] === listed[at],
      ),
    ),
  )
}
