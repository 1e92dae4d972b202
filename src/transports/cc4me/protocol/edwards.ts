// The arithmetic on public keys that node:crypto does not offer. It touches no secret, so its timing does not matter.
const P = 2n ** 255n - 19n
const D = reduce(-121665n * invert(121666n))

/** The y coordinate of an encoded Ed25519 point. The top bit is the sign of x. */
function yOf(point: Buffer): bigint {
  return BigInt(`0x${Buffer.from(point).reverse().toString('hex')}`) & (2n ** 255n - 1n)
}

/** RFC 8032 §5.1.3: y is reduced, and (y² - 1) / (dy² + 1) has a root. */
export function isOnCurve(point: Buffer): boolean {
  const y = yOf(point)
  return y < P && isSquare(reduce((y * y - 1n) * (D * y * y + 1n)))
}

/** Orders 1 and 2 have y² = 1, and order 4 has y = 0. Order 8 has x² = -y², which on the curve is dy⁴ + 2y² = 1. */
export function hasSmallOrder(point: Buffer): boolean {
  const square = reduce(yOf(point) ** 2n)
  return square <= 1n || reduce(D * square * square + 2n * square) === 1n
}

/** RFC 7748 §4.1: u = (1 + y) / (1 - y). The neutral point gives 0. */
export function toMontgomery(point: Buffer): Buffer {
  const y = yOf(point)
  const u = reduce((1n + y) * invert(reduce(1n - y)))
  return Buffer.from(u.toString(16).padStart(64, '0'), 'hex').reverse()
}

function reduce(value: bigint): bigint {
  return ((value % P) + P) % P
}

/** By Euclid's algorithm, which is several times faster than a power. Zero gives zero. */
function invert(value: bigint): bigint {
  let [previous, rest, previousFactor, factor] = [P, value, 0n, 1n]
  while (rest !== 0n) {
    const quotient = previous / rest
    ;[previous, rest] = [rest, previous - quotient * rest]
    ;[previousFactor, factor] = [factor, previousFactor - quotient * factor]
  }
  return reduce(previousFactor)
}

/** By the Jacobi symbol and quadratic reciprocity, which again is faster than Euler's power. */
function isSquare(value: bigint): boolean {
  let isPositive = true
  for (let [top, bottom] = [value, P]; top !== 0n; [top, bottom] = [bottom % top, top]) {
    const low = Number(bottom & 7n)
    for (; (top & 1n) === 0n; top >>= 1n) if (low === 3 || low === 5) isPositive = !isPositive
    if (low % 4 === 3 && (top & 3n) === 3n) isPositive = !isPositive
  }
  return isPositive
}
