import type { Command } from 'commander'
import type { Contact } from '../../api/maep-node.js'
import { count, readSecret, readText, seconds, textOrStdin } from '../arguments.js'
import { toned, type Toned } from '../colour.js'
import type { Context } from '../context.js'
import { columns, labelled, printable, shortTime } from '../terminal.js'

type Named = { name?: string }

export function addContactCommands(program: Command, context: Context): void {
  program
    .command('invite')
    .description('print a single-use token that pairs another node with this one')
    .option('--name <name>', 'what to call whoever joins')
    .option('--ttl <time>', 'how long the token is good for (default: 24h)', seconds)
    .option('--qr', 'draw it as a QR code too')
    .action(async ({ name, ttl, qr }: Named & { ttl?: number; qr?: true }) => {
      const invite = await context.withNode((node) => node.invite({ name, ttlSec: ttl }))
      const until = shortTime(invite.expires_at)
      if (process.stderr.isTTY)
        context.note(`Send this privately. It works once, until ${until}, with "maepd join TOKEN".`)
      const drawing = qr && (await drawInvite(context, invite.token))
      await context.print({ ...invite, qr: drawing }, ({ token }) => (drawing ? `${drawing}\n${token}` : token))
    })

  program
    .command('join')
    .description("redeem an invite; afterwards each side is the other's contact")
    .argument('<token...>', 'the token, or - to read it from standard input')
    .option('--name <name>', 'what to call the inviter')
    .action(async (parts: string[], { name }: Named) =>
      // A token that was wrapped in a mail arrives as several arguments.
      context.show(
        'invite.accept',
        { token: await textOrStdin(parts.join(' ')), name },
        (contact) => `Paired with ${contact.name}.\n${describe(contact)}`,
        'Reaching the inviter',
      ),
    )

  program
    .command('card')
    .description('export the signed card that pairs two nodes which are not online together')
    .command('export')
    .description("print this node's card")
    .option('--public', 'leave out the one-time prekey, for a card that many will use')
    .action((flags: { public?: true }) => context.show('card.export', flags, (card) => JSON.stringify(card, null, 2)))

  addContactsCommand(
    program.command('contacts').description('import, list, verify, revoke and remove contacts'),
    context,
  )

  program
    .command('audit')
    .description('show changes of trust and keys, and security alerts')
    .option('--limit <count>', 'how many of the latest (default: 100)', count)
    .action((flags: { limit?: number }) =>
      context.show('audit.list', flags, ({ entries }) =>
        columns(
          entries.map((entry) => [
            shortTime(entry.at),
            `${entry.alert ? '! ' : ''}${entry.action}`,
            entry.peer_id,
            entry.details,
          ]),
        ),
      ),
    )
}

function addContactsCommand(contacts: Command, context: Context): void {
  contacts
    .command('import')
    .description("add a card's owner; it must import this node's card too")
    .argument('<file>', 'the card, or - for standard input')
    .option('--name <name>', 'what to call it')
    .action(async (file: string, { name }: Named) =>
      context.show(
        'contacts.import',
        { card: await readText(file), name },
        (contact) => `Imported ${contact.name}.\n${describe(contact)}`,
      ),
    )

  contacts
    .command('add')
    .description('add a peer that speaks only another protocol, by its URL')
    .argument('<url>', 'such as ueps://HOST:PORT or courier://HOST:PORT/...')
    .requiredOption('--name <name>', 'what to call it')
    .option('--secret-file <file>', 'its bytes, less a final line end, are the secret that you share')
    .action(async (url: string, { name, secretFile }: { name: string; secretFile?: string }) => {
      // With --json too: a secret that differs from the peer's shows only as silence.
      const warn = (text: string): void => void process.stderr.write(`${printable(text)}\n`)
      const secret = secretFile === undefined ? undefined : (await readSecret(secretFile, warn)).toString('base64')
      await context.show(
        'contacts.add',
        { url, name, secret_base64: secret },
        (contact) => `Added ${contact.name}.\n${describe(contact)}`,
      )
    })

  contacts
    .command('list')
    .description('list every contact')
    .action(() =>
      context.show('contacts.list', {}, ({ contacts }) => {
        if (contacts.length === 0) return 'No contacts yet. Pair with "maepd invite".'
        const rows = contacts.map((each) => [each.name, trustOf(each), each.via ?? '-', each.queued, each.peer_id])
        return columns([['NAME', 'TRUST', 'LINK', 'QUEUED', 'PEER ID'], ...rows])
      }),
    )

  contacts
    .command('show <peer>')
    .description('show one contact, with its fingerprint')
    .action((peer: string) => context.show('contacts.show', { peer }, describe))

  contacts
    .command('verify')
    .description('mark a contact as verified, once you have compared its fingerprint with its owner\'s "maepd id"')
    .argument('<peer>')
    .argument('[fingerprint...]', 'as its owner gave it; it must match')
    .action((peer: string, parts: string[]) =>
      context.show(
        'contacts.verify',
        { peer, fingerprint: parts.join('') || undefined },
        (contact) => `${contact.name} is verified, with fingerprint ${contact.fingerprint}.`,
      ),
    )

  contacts
    .command('rename <peer> <name>')
    .description('give a contact another name on this node')
    .action((peer: string, name: string) =>
      context.show('contacts.rename', { peer, name }, (contact) => `It is now called ${contact.name}.`),
    )

  contacts
    .command('revoke <peer>')
    .description('block a contact at once, and fail what is queued for it')
    .action((peer: string) => context.show('contacts.revoke', { peer }, ({ name }) => `${name} is revoked.`))

  contacts
    .command('remove <peer>')
    .description('forget a contact; its messages stay in the inbox')
    .action((peer: string) => context.show('contacts.remove', { peer }, ({ name }) => `${name} is removed.`))
}

/** The invite has been made by now, so its token is printed even if it cannot be drawn. */
async function drawInvite(context: Context, token: string): Promise<string | undefined> {
  const { qrCode } = await import('../qr-code.js')
  const { isTTY, columns: room } = process.stdout
  const code = qrCode(token, { coloured: !context.json && isTTY && process.stdout.hasColors(256) })
  if (!code) context.note('The invite has too many addresses for a QR code. Set "announce" to fewer.')
  else if (room > 0 && code.width > room) context.note(`The QR code needs a window of ${code.width} columns.`)
  return code?.drawing
}

function trustOf({ trust_state: trust }: Contact): Toned | string {
  return trust === 'tofu' ? trust : toned(trust === 'verified' ? 'good' : 'bad', trust)
}

function describe(contact: Contact): string {
  return columns([
    ['name', contact.name],
    ['peer id', contact.peer_id],
    ['fingerprint', contact.fingerprint],
    ['trust', trustOf(contact)],
    ['protocol', contact.protocol === 'maep' ? undefined : contact.protocol],
    ...labelled('addresses', contact.addresses),
    ['link', contact.via ?? 'not connected'],
    ['session', contact.session_id],
    ['queued', contact.queued || undefined],
  ])
}
