import { schemeOf } from '../contacts/contact.js'
import type { Transport } from '../delivery/transport.js'
import type { Store } from '../store/store.js'
import { enrolledAdapters, type CreateAdapter } from '../transports/adapter.js'
import { MaepError } from '../wire/errors.js'
import { AdapterSlot } from './adapter-slot.js'
import { unknownKey } from './validation.js'

interface BuiltIn {
  name: string
  schemes: string[]
  storeAndForward?: boolean
}

const BUILT_IN: BuiltIn[] = [
  { name: 'ueps', schemes: ['ueps'] },
  { name: 'cc4me', schemes: ['cc4me'] },
  { name: 'vkrpc', schemes: ['vkrpc', 'vkrpc+udp', 'vkrpc+unix'] },
  { name: 'courier', schemes: ['courier'], storeAndForward: true },
]

export function isMultiaddr(address: string): boolean {
  return !/^[a-z][a-z0-9+.-]*:/i.test(address)
}

/** A slot for each built-in adapter and each third party's. None of the built-in ones is loaded until it is used. */
export function adapterSlots(
  store: Store,
  settings: { listen: string[]; announce: string[] },
  thirdParty: readonly Transport[] = [],
): AdapterSlot[] {
  const known = BUILT_IN.flatMap(({ schemes }) => schemes)
  for (const url of [...settings.listen, ...settings.announce]) {
    if (isMultiaddr(url) || known.includes(schemeOf(url))) continue
    throw new MaepError(
      'ERR_CONFIG',
      `${JSON.stringify(url)} is not a multiaddr, such as /ip4/0.0.0.0/tcp/4001, nor a URL that starts with ${known.map((scheme) => `${scheme}://`).join(' or ')}.`,
    )
  }
  const builtIn = BUILT_IN.map((adapter) => {
    const own = (urls: string[]): string[] => urls.filter((url) => adapter.schemes.includes(schemeOf(url)))
    const options = { store, settings, listen: own(settings.listen), announce: own(settings.announce) }
    const load = async (): Promise<Transport> =>
      ((await import(`../transports/${adapter.name}/adapter.js`)) as { createAdapter: CreateAdapter }).createAdapter(
        options,
      )
    const eager = options.listen.length > 0 || enrolledAdapters(store).get(adapter.name) === true
    return new AdapterSlot({ ...adapter, hasNative: true, eager, load })
  })
  return [...builtIn, ...thirdParty.map((transport) => AdapterSlot.around(transport))]
}

/** Those that the setting names go first, in its order. Whatever leaves mail with a third party goes after all the rest. */
export function inOrderOfPreference(transports: readonly Transport[], prefer: readonly string[]): Transport[] {
  const names = transports.map(({ name }) => name)
  const unknown = prefer.find((name) => !names.includes(name))
  if (unknown !== undefined)
    throw new MaepError('ERR_CONFIG', `In the setting "prefer": ${unknownKey(unknown, names, 'transport')}`)
  const place = ({ name }: Transport): number => (prefer.includes(name) ? prefer.indexOf(name) : prefer.length)
  return transports.toSorted(
    (a, b) => Number(a.storeAndForward === true) - Number(b.storeAndForward === true) || place(a) - place(b),
  )
}
