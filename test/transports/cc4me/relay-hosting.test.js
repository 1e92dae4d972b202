// What a relay needs around it: a mail server, a certificate, and the operator's commands.
import assert from 'node:assert/strict'
import { once } from 'node:events'
import { readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { get } from 'node:https'
import { dirname, join } from 'node:path'
import { json, text } from 'node:stream/consumers'
import { SMTPServer } from 'smtp-server'
import { PrivateKey } from '../../../dist/transports/cc4me/protocol/keys.js'
import { mayListen } from '../../../dist/transports/cc4me/relay/http/listener.js'
import { HOUR } from '../../../dist/wire/limits.js'
import { AdjustableClock } from '../../support/adjustable-clock.js'
import { defer, temporaryFolder } from '../../support/cleanup.js'
import { firstJsonLine, maepd, spawnMaepd } from '../../support/processes.js'
import { failed, succeeded } from '../../support/sockets.js'
import { refusal } from '../../support/waiting.js'
import { loopbackCertificate } from './certificates.js'
import { accepted, caller, refused, request, startRelay } from './relays.js'

const LOGIN = { user: 'relay', password: 'p@ss: word/1' }
const SENDER = 'noreply@relay.example'
const codeIn = (mail) => /Your code is (\d{6})/.exec(mail)[1]
const sendCode = (url, email = 'bob@example.com') => request(url, 'POST', '/verify/send', { agentName: 'bob', email })
const confirm = (url, mail) => request(url, 'POST', '/verify/confirm', { agentName: 'bob', code: codeIn(mail) })

/** A real SMTP server that wants LOGIN, and lists the `logins` that were tried and the `mails` that came. */
async function startMailServer(options) {
  const [mails, logins] = [[], []]
  const server = new SMTPServer({
    ...{ disableReverseLookup: true, closeTimeout: 100, ...options },
    onAuth({ username: user, password }, _session, done) {
      logins.push(user)
      done(password === LOGIN.password ? null : new Error('Wrong login'), { user })
    },
    async onData(stream, { envelope, secure }, done) {
      const to = envelope.rcptTo.map(({ address }) => address)
      mails.push({ from: envelope.mailFrom.address, to, secure, content: await text(stream) })
      done(options.refusesMail && new Error(`Spam: ${mails.at(-1).content.replace(/\s+/g, ' ')}`))
    },
  }).on('error', () => {})
  await once(server.listen(0, '127.0.0.1'), 'listening')
  defer(() => new Promise((resolve) => server.close(resolve)))
  return { mails, logins, url: `${options.secure ? 'smtps' : 'smtp'}://127.0.0.1:${server.server.address().port}` }
}

const IN_CLEAR = { disabledCommands: ['STARTTLS'], allowInsecureAuth: true }

describe("a CC4Me relay's mail", () => {
  for (const [how, secure] of Object.entries({ STARTTLS: false, TLS: true })) {
    it(`goes through an SMTP server with ${how} and a login`, async () => {
      const { cert, key } = loopbackCertificate()
      const { url, mails } = await startMailServer({ cert, key, secure })
      const relay = await startRelay({ smtp: { url, from: SENDER, login: LOGIN, ca: cert } })
      assert.equal(relay.status().mail_error, undefined)
      await accepted(sendCode(relay.url))
      const [{ content, ...envelope }] = mails
      assert.deepEqual(envelope, { from: SENDER, to: ['bob@example.com'], secure: true })
      await accepted(confirm(relay.url, content))
    })
  }

  it('gives no login to a server that should offer TLS and does not, and says so at the start', async () => {
    const { url, logins } = await startMailServer(IN_CLEAR)
    const relay = await startRelay({ smtp: { url, from: SENDER, login: LOGIN, ca: loopbackCertificate().cert } })
    assert.match(relay.status().mail_error, /STARTTLS/)
    assert.deepEqual(logins, [])
  })

  it('fails in the open when the server refuses it, and keeps the code and the address out of the log', async () => {
    const { url, mails } = await startMailServer({ ...IN_CLEAR, refusesMail: true })
    const relay = await startRelay({ smtp: { url, from: SENDER, login: LOGIN } })
    await refused(sendCode(relay.url, 'Robert@Example.com'), 500, 'mail_failed')
    const { level, cause } = relay.log.pop()
    assert.deepEqual([level, /Spam/.test(cause), cause.includes(codeIn(mails[0].content))], ['error', true, false])
    assert.doesNotMatch(cause, /robert/i)
  })
})

describe("a CC4Me relay's TLS", () => {
  const health = (url, options) =>
    once(get(`${url}/health`, { agent: false, ...options }), 'response').then(([response]) => json(response))

  it('is version 1.3 only, and takes up a renewed certificate but not a broken one', async () => {
    const [clock, first] = [new AdjustableClock(), loopbackCertificate()]
    const relay = await startRelay({ clock, tls: first.files })
    assert.equal((await health(relay.url, { ca: first.cert })).status, 'ok')

    writeFileSync(first.files.keyFile, loopbackCertificate().key)
    await clock.skipUntil(() => relay.log.some(({ event }) => event === 'tls.renew'), HOUR)
    assert.equal((await health(relay.url, { ca: first.cert })).status, 'ok')
    const { cert: ca } = loopbackCertificate(dirname(first.files.keyFile))
    await clock.skipUntil(() => health(relay.url, { ca }).catch(() => false), HOUR)
    await assert.rejects(health(relay.url, { ca, maxVersion: 'TLSv1.2' }), /protocol version/)
  })

  it('needs a certificate that can be used', async () => {
    const { files } = loopbackCertificate()
    await refusal(startRelay({ tls: { ...files, keyFile: files.certificateFile } }), 'ERR_CONFIG', /and its key in PEM/)
  })

  it('may be left out only on loopback or behind a proxy', () => {
    assert.deepEqual(
      ['127.0.0.1', '::1', '0.0.0.0', '::', '10.0.0.1'].filter((host) => mayListen(host, {})),
      ['127.0.0.1', '::1'],
    )
    assert.ok(mayListen('0.0.0.0', { tls: {} }) && mayListen('0.0.0.0', { proxies: ['10.0.0.2'] }))
  })
})

describe('maepd cc4me relay', () => {
  const RUN = ['cc4me', 'relay', 'run', '--listen', '127.0.0.1:0']

  it('runs with mail in a folder, makes the first admin, and is operated when stopped too', async () => {
    const home = temporaryFolder()
    const relayCommand = (args, options) => maepd(['cc4me', 'relay', ...args, '--home', home, '--json'], options)
    const child = spawnMaepd([...RUN, '--json', '--home', home])
    const {
      addresses: [url],
      mail,
    } = await firstJsonLine(child)
    assert.match(url, /^http:\/\/127\.0\.0\.1:[1-9]\d*$/)

    const [key, adminKey] = [PrivateKey.generate(), PrivateKey.generate()]
    await accepted(sendCode(url))
    const letter = readFileSync(join(mail.folder, readdirSync(mail.folder)[0]), 'utf8')
    await accepted(confirm(url, letter))
    const registration = { name: 'bob', ownerEmail: 'bob@example.com', publicKey: key.publicKey.text }
    await accepted(request(url, 'POST', '/registry/agents', registration), 201)
    const directory = Buffer.from(`\uFEFF${JSON.stringify([{ ...registration, name: 'R2' }])}\r\n`, 'utf16le')
    const [added, mistaken, imported] = await Promise.all([
      relayCommand(['admin', 'add', 'bob', adminKey.publicKey.text]),
      relayCommand(['admin', 'add', 'rob', adminKey.publicKey.text]),
      relayCommand(['import', '-'], { input: directory }),
    ])
    assert.equal(JSON.parse(succeeded(added)).admins[0].adminPublicKey, adminKey.publicKey.text)
    failed(mistaken, 'ERR_NOT_FOUND', /"rob" has registered/)
    assert.deepEqual(JSON.parse(succeeded(imported)), { imported: 1, unchanged: 0 })
    await accepted(caller(url, { name: 'bob', key }).call('GET', '/admin/pending'))
    assert.deepEqual(JSON.parse(succeeded(await relayCommand(['status']))).admins, ['bob'])

    child.kill('SIGTERM')
    const { code, stdout, stderr } = await child.ended
    assert.deepEqual([code, stdout.trim().split('\n').length], [0, 1])
    const lines = stderr.trim().split('\n').map(JSON.parse)
    assert.ok(lines.some(({ msg, folder }) => /no SMTP server is set/.test(msg) && folder === mail.folder))
    assert.ok(!stderr.includes(codeIn(letter)))
    assert.deepEqual(JSON.parse(succeeded(await relayCommand(['admin', 'remove', 'bob']))), { admins: [] })
  })

  it('takes its settings from flags, and the SMTP login from a file however it was saved', async () => {
    const { url: smtp, mails } = await startMailServer(IN_CLEAR)
    const [home, file] = [temporaryFolder(), join(temporaryFolder(), 'login')]
    writeFileSync(file, `\uFEFF${LOGIN.user} \r\n${LOGIN.password}\r\n\r\n`)
    const child = spawnMaepd([
      ...[...RUN, '--json', '--home', home, '--smtp', smtp, '--mail-from', SENDER, '--smtp-login-file', file],
      ...['--rate-registrations', '1', '--v1-sunset', '2020-01-01'],
    ])
    const [url] = (await firstJsonLine(child)).addresses
    await accepted(sendCode(url))
    await accepted(confirm(url, mails[0].content))
    await refused(sendCode(url), 429, 'rate_limited')
    await refused(request(url, 'GET', '/relay/inbox/bob'), 410, 'sunset')
    assert.ok(!Object.values(child.output).join().includes(LOGIN.password))
  })

  it('says what is wrong with its flags, and repeats no password', async () => {
    const mistakes = [
      [['--smtp', 'smtp://me:secret@127.0.0.1:1', '--mail-from', SENDER], /put it in --smtp-login-file/],
      [['--v1-sunset', '2027-02-30'], /Give a date/],
    ]
    const check = async ([flags, complaint]) => {
      const { code, stderr } = await maepd([...RUN, ...flags, '--home', temporaryFolder()])
      assert.deepEqual([code, complaint.test(stderr), stderr.includes('secret')], [2, true, false], stderr)
    }
    await Promise.all(mistakes.map(check))
  })
})
