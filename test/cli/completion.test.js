import assert from 'node:assert/strict'
import { Command, Option } from 'commander'
import { answer } from '../../dist/cli/completion/answer.js'
import { temporaryFolder } from '../support/cleanup.js'
import { maepd } from '../support/processes.js'
import { hostPair, succeeded } from '../support/sockets.js'

function program() {
  const root = new Command('maepd').option('--home <dir>')
  const later = root.command('later').command('poke <peer> [file]')
  later.addOption(new Option('--mood <mood>').choices(['calm', '$(angry)'])).option('--also <peer...>')
  root.command('later-group <group>', { hidden: true })
  root.command('secret', { hidden: true })
  return root
}

describe('completion', () => {
  it('follows the tree of commands, and asks the daemon of --home for contacts', async () => {
    const { alice } = await hostPair()
    await alice.node.request('contacts.rename', { peer: 'bob', name: 'my bob' })
    await alice.node.request('group.create', { name: 'the team' })
    const { group_id: id } = await alice.node.request('group.create', { name: '$(odd)' })
    const groups = await answer(program(), 'fish', `maepd --home ${alice.home} later-group `)
    assert.deepEqual(groups.sort(), [`${id}\tmember`, 'the team\tmember', 'words'].sort())
    const answers = {
      '': ['words', 'later', 'help'],
      'help l': ['words', 'later'],
      'later poke --': ['words', '--mood', '--also', '--help', '--home'],
      'later poke --mood ': ['words', 'calm'],
      'later poke --mood=c': ['words', 'calm'],
      'later poke --mood calm ': ['words', 'my\\ bob'],
      'later poke "my ': ['words', 'my bob'],
      'later poke x --also y m': ['words', 'my\\ bob'],
      'later poke -- --mood ': ['files'],
      "later poke 'my bob' file ": ['words'],
      [`--home=${temporaryFolder()} later poke `]: ['words'],
    }
    for (const [line, expected] of Object.entries(answers))
      assert.deepEqual(await answer(program(), 'bash', `maepd --home ${alice.home} ${line}`, ' "=:'), expected, line)
  })

  it('answers a script from the real commands', async () => {
    const output = succeeded(await maepd(['__complete', 'fish'], { input: 'maepd contacts imp' }))
    assert.match(output, /^words\nimport\tadd a card.*\n$/)
  })
})
