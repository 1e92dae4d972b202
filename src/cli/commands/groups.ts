import type { Command } from 'commander'
import type { Group } from '../../api/group-client.js'
import type { Context } from '../context.js'
import { columns, counted, printable } from '../terminal.js'
import { addSendCommand } from './messages.js'

const FIRST_STEPS = `
  maepd group create team
  maepd group add team bob          bob is a contact, and may be away
  maepd group send team "hello"     it lands in each member's inbox

GROUP is a group's name or id.`

const PROPOSED = { add: 'add', remove: 'remove', renew: 'new keys for' }
const NEXT_STEPS: Partial<Record<Group['state'], string>> = {
  invited: 'To answer an invitation, run "maepd group accept GROUP" or "maepd group leave GROUP".',
  joining: 'A node that is joining waits for keys, which only the owner can give. What it sends waits too.',
}

export function addGroupCommands(program: Command, context: Context): void {
  const groups = program
    .command('group')
    .description('create, change and write to encrypted groups')
    .addHelpText('after', FIRST_STEPS)

  groups
    .command('create <name>')
    .description('make a group, with this node as its owner')
    .action((name: string) =>
      context.show('group.create', { name }, (group) => `Created ${nameOf(group)} (${group.group_id}).`),
    )

  groups
    .command('list', { isDefault: true })
    .description('list the groups that this node is in, or is invited to')
    .option('--all', 'also those that it has lately left or was removed from')
    .action(({ all }: { all?: true }) => context.show('group.list', { all }, (result) => describeAll(result.groups)))

  groups
    .command('show <group>')
    .description('show its members, and the changes that wait for the owner')
    .action((group: string) => context.show('group.show', { group }, describe))

  addSendCommand(groups, context, {
    description: 'queue a message for every member; each gets it once, or that is reported',
    recipient: '<group>',
    send: (node, ...letter) => node.groups.send(...letter),
  })

  groups
    .command('add <group> <peer>')
    .description('add a contact')
    .action((group: string, peer: string) =>
      context.show('group.add', { group, peer }, outcome('add', `${peer} is in`)),
    )

  groups
    .command('remove <group> <peer>')
    .description('remove a member, by its name or peer id; it cannot read what follows')
    .action((group: string, peer: string) =>
      context.show('group.remove', { group, peer }, outcome('remove', `${peer} is out of`)),
    )

  groups
    .command('rotate <group>')
    .description("replace this node's keys in the group")
    .action((group: string) => context.show('group.rotate', { group }, outcome('renew', 'This node has new keys in')))

  groups
    .command('transfer <group> <peer>')
    .description('make another member the owner')
    .action((group: string, peer: string) =>
      context.show(
        'group.transfer',
        { group, peer },
        (result) => `The owner of ${nameOf(result)} is ${ownerOf(result)}.`,
      ),
    )

  groups
    .command('accept <group>')
    .description('join a group that waits for approval')
    .action((group: string) => context.show('group.accept', { group }, (result) => `Joined ${nameOf(result)}.`))

  groups
    .command('leave <group>')
    .description('leave a group, or decline an invitation')
    .action((group: string) => context.show('group.leave', { group }, farewell))
}

function nameOf(group: Group): string {
  return printable(group.name)
}

function memberName(group: Group, peerId: string, otherwise = peerId): string {
  const member = group.members.find((each) => each.peer_id === peerId)
  return member?.self ? 'this node' : (member?.name ?? otherwise)
}

function ownerOf(group: Group): string {
  return memberName(group, group.owner)
}

function outcome(action: Group['proposals'][number]['action'], done: string): (group: Group) => string {
  return (group) =>
    group.proposals.some((proposal) => proposal.action === action)
      ? `Proposed. It takes effect when the owner, ${ownerOf(group)}, has committed it: see "maepd group show".`
      : `${printable(done)} ${nameOf(group)}, which has ${counted(group.members.length, 'member')}.`
}

function farewell(group: Group): string {
  if (group.state === 'removed') return `This node had already been removed from ${nameOf(group)}.`
  const others = group.members.filter(({ self }) => !self)
  return `Left ${nameOf(group)}.${others.length > 0 ? ` Its owner is ${ownerOf(group)}.` : ''}`
}

function describeAll(groups: Group[]): string {
  if (groups.length === 0) return 'This node is in no group. Make one with "maepd group create NAME".'
  const rows = groups.map((group) => [group.name, group.state, group.members.length, ownerOf(group), group.group_id])
  return withNextSteps(columns([['NAME', 'STATE', 'MEMBERS', 'OWNER', 'ID'], ...rows]), groups)
}

function withNextSteps(text: string, groups: Group[]): string {
  return [text, ...new Set(groups.flatMap(({ state }) => NEXT_STEPS[state] ?? []))].join('\n\n')
}

function describe(group: Group): string {
  const summary = columns([
    ['name', group.name],
    ['id', group.group_id],
    ['state', group.state],
    ['epoch', `${group.epoch} (${group.epoch_id})`],
    ['owner', ownerOf(group)],
    ['added by', group.invited_by && memberName(group, group.invited_by)],
    ...group.proposals.map(({ action, peer_id: peerId, name }) => [
      'proposed',
      `${PROPOSED[action]} ${memberName(group, peerId, name)}`,
    ]),
  ])
  const members = group.members.map((member) => [
    member.self ? 'this node' : member.contact ? member.name : '(not a contact)',
    member.peer_id,
    member.since_epoch,
  ])
  return withNextSteps(`${summary}\n\n${columns([['MEMBER', 'PEER ID', 'SINCE EPOCH'], ...members])}`, [group])
}
