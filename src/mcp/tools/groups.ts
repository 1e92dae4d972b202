import { z } from 'zod'
import type { ResultOf } from '../../api/table.js'
import { fitting, paramsOf, quotingOthers, tool } from '../tool.js'
import { content, letterOf, showCopies } from './sending.js'
import { trustTool } from './trust.js'

type Group = ResultOf<'group.show'>

/** Whoever made a group chose its name, and errors quote it too. */
const FAILED = 'That could not be done with the group.'

function summarise({ group_id, state, owner, invited_by, members, name }: Group): object {
  return { group_id, state, owner, invited_by, member_count: members.length, untrusted: { name } }
}

function showGroup(group: Group): object {
  const members = fitting(group.members, ({ name, contact, self }) => ({ name, contact, self }))
  return { ...summarise(group), members, pending_changes: group.proposals.length }
}

export const groupTools = {
  list_groups: tool({
    title: 'List groups',
    description:
      'Lists the encrypted groups that this node is in or is invited to. Use a `group_id` as `group` in other tools: a name was chosen by whoever made the group, and two can have the same.',
    input: paramsOf('group.list').extend({
      after: z.string().optional().describe('If `more` was true, the last `group_id` that was given.'),
    }),
    effect: 'reads remote text',
    async run({ after = '', ...params }, { daemon, signal }) {
      const rest = (await daemon.ask('group.list', params, signal)).groups
        .filter(({ group_id: id }) => id > after)
        .sort((a, b) => (a.group_id < b.group_id ? -1 : 1))
      const groups = fitting(rest, summarise)
      return { groups, more: groups.length < rest.length }
    },
  }),

  get_group: quotingOthers(
    FAILED,
    tool({
      title: "Show a group's members",
      description:
        'Gives the members of a group, all of whom read what is sent to it. One that is not a `contact` is named by its peer id, and can be reached only through the group.',
      input: paramsOf('group.show'),
      effect: 'reads remote text',
      run: async (input, { daemon, signal }) => showGroup(await daemon.ask('group.show', input, signal)),
    }),
  ),

  send_group_message: quotingOthers(
    FAILED,
    tool({
      title: 'Send to a group',
      description:
        'Queues a message for every other member of a group, and returns at once with its `msg_id`, which check_delivery takes. Messages from the group arrive through wait_for_messages, with its id as `group`.',
      input: paramsOf('group.send').extend(content),
      effect: 'sends',
      async run(input, { daemon, signal }) {
        const { msg_id, state, members } = await daemon.ask('group.send', letterOf(input), signal)
        return { msg_id, state, ...showCopies(members) }
      },
    }),
  ),
}

export const groupTrustTools = {
  create_group: trustTool('Create a group', 'group.create', showGroup),
  accept_group: quotingOthers(FAILED, trustTool('Accept an invitation to a group', 'group.accept', showGroup)),
  leave_group: quotingOthers(FAILED, trustTool('Leave a group', 'group.leave', showGroup)),
  add_group_member: quotingOthers(FAILED, trustTool('Add a member to a group', 'group.add', showGroup)),
  remove_group_member: quotingOthers(FAILED, trustTool('Remove a member from a group', 'group.remove', showGroup)),
}
