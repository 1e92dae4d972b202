/** The best-known services that hand out a mailbox to anybody for a few minutes. There are thousands more. */
const DISPOSABLE = [
  ...['10minutemail.com', 'discard.email', 'dispostable.com', 'emailondeck.com', 'fakeinbox.com', 'getnada.com'],
  ...['grr.la', 'guerrillamail.com', 'guerrillamail.info', 'guerrillamail.net', 'guerrillamailblock.com'],
  ...['maildrop.cc', 'mailinator.com', 'mailnesia.com', 'mintemail.com', 'mohmal.com', 'sharklasers.com'],
  ...['temp-mail.org', 'tempmail.com', 'throwaway.email', 'throwawaymail.com', 'trashmail.com', 'yopmail.com'],
]

/** One provider, which ignores the dots in a user's name. */
const GMAIL = ['gmail.com', 'googlemail.com']

export class BlockedDomains {
  private readonly domains: Set<string>

  constructor(more: string[] = []) {
    this.domains = new Set([...DISPOSABLE, ...more.map((domain) => domain.trim().toLowerCase())])
  }

  /** A domain covers those below it. */
  covers(email: string): boolean {
    const labels = domainOf(email).split('.')
    return labels.some((_, index) => this.domains.has(labels.slice(index).join('.')))
  }
}

export function domainOf(email: string): string {
  return email.slice(email.lastIndexOf('@') + 1).toLowerCase()
}

/** The same for all the spellings that most providers deliver to one mailbox. */
export function mailboxOf(email: string): string {
  const [user, domain] = [email.toLowerCase().replace(/[+@].*/, ''), domainOf(email)]
  return GMAIL.includes(domain) ? `${user.replaceAll('.', '')}@gmail.com` : `${user}@${domain}`
}
