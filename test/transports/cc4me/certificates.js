import { generateKeyPairSync, randomBytes, sign, X509Certificate } from 'node:crypto'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { temporaryFolder } from '../../support/cleanup.js'

const hex = (text) => Buffer.from(text, 'hex')
const sequence = (...parts) => der(0x30, ...parts)

function der(tag, ...parts) {
  const { length } = Buffer.concat(parts)
  const size = length < 0x80 ? [length] : length < 0x100 ? [0x81, length] : [0x82, length >> 8, length & 0xff]
  return Buffer.concat([Buffer.from([tag, ...size]), ...parts])
}

/**
 * A new self-signed certificate for 127.0.0.1 (RFC 5280 §4.1), as `{cert, key}` in PEM and as `files` in `folder`.
 * Node cannot make one, and the tests may need nothing but Node.
 */
export function loopbackCertificate(folder = temporaryFolder()) {
  const { publicKey, privateKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' })
  const ecdsaWithSha256 = sequence(der(0x06, hex('2a8648ce3d040302')))
  const commonName = sequence(der(0x06, hex('550403')), der(0x0c, Buffer.from(randomBytes(8).toString('hex'))))
  const name = sequence(der(0x31, commonName))
  const validity = sequence(der(0x17, Buffer.from('200101000000Z')), der(0x18, Buffer.from('99991231235959Z')))
  const loopback = sequence(der(0x06, hex('551d11')), der(0x04, sequence(der(0x87, hex('7f000001')))))
  const [version3, serial] = [der(0xa0, der(0x02, hex('02'))), der(0x02, hex('01'))]
  const spki = publicKey.export({ type: 'spki', format: 'der' })
  const signed = sequence(version3, serial, ecdsaWithSha256, name, validity, name, spki, der(0xa3, sequence(loopback)))
  const whole = sequence(signed, ecdsaWithSha256, der(0x03, hex('00'), sign('sha256', signed, privateKey)))

  const [cert, key] = [new X509Certificate(whole).toString(), privateKey.export({ type: 'pkcs8', format: 'pem' })]
  const files = { certificateFile: join(folder, 'cert.pem'), keyFile: join(folder, 'key.pem') }
  writeFileSync(files.certificateFile, cert)
  writeFileSync(files.keyFile, key)
  return { cert, key, files }
}
