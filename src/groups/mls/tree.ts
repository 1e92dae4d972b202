import type { LeafNode, RatchetTree } from 'ts-mls'
import { addLeafNode } from 'ts-mls/ratchetTree.js'
import { directPath, leafToNodeIndex, leafWidth, toLeafIndex } from 'ts-mls/treemath.js'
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
