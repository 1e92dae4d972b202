import { MaepError } from '../../../wire/errors.js'
import { Command, type Datagram } from '../datagram.js'
import { readProof, zeroBits, type Proof } from '../proof.js'
import type { Connection, Question } from './connection.js'
import type { Prover, WorkOptions } from './prover.js'

export const DEFAULT_MAX_DIFFICULTY = 22
const FIRST_BITS = 8
const BITS_PER_STEP = 2
/** A proof that was lost looks like one that was too weak, so each is offered this often. */
const OFFERS_PER_PROOF = 5
/** A courier that restarts, or runs out of room, forgets a challenge and gives another. */
const MAX_CHALLENGES = 4

export interface Petition extends Pick<Question, 'hint'> {
  request: Buffer
  isAnswer(datagram: Datagram): boolean
  /** Whether an answer asks for a proof. `previous` is the challenge that has just been answered. */
  isChallenge(answer: Datagram, previous?: Datagram): boolean
}

/**
 * Sees a request through the proofs of work that it is asked for. A courier neither names its difficulty nor answers
 * a weak proof. So the request follows each proof again: if the same challenge comes back, the proof did not count.
 */
export class Petitioner {
  /** The difficulty of the easiest search that has satisfied this courier. */
  private knownBits?: number

  constructor(
    private readonly connection: Connection,
    private readonly prover: Prover,
    private readonly maxBits: number,
  ) {}

  /** Gives the first answer that is no challenge, and whether it took a proof. */
  async submit(petition: Petition, options: WorkOptions): Promise<{ answer: Datagram; proved: boolean }> {
    let answer = await this.ask(petition, [], options)
    let previous: Datagram | undefined
    for (let challenges = 0; petition.isChallenge(answer, previous); challenges++) {
      if (challenges === MAX_CHALLENGES) {
        throw new MaepError('ERR_UNREACHABLE', `${this.connection.name} keeps forgetting the challenges that it gave.`)
      }
      previous = answer
      answer = await this.meet(previous, petition, options)
    }
    return { answer, proved: previous !== undefined }
  }

  private async meet(challenge: Datagram, petition: Petition, options: WorkOptions): Promise<Datagram> {
    for (let bits = this.knownBits ?? Math.min(FIRST_BITS, this.maxBits); ;) {
      // Each difficulty has values of S2 to itself, so that no failed try is made twice.
      const payload = await this.prover.prove(challenge.bytes, bits, bits * 2 ** 40, options)
      const achieved = zeroBits((readProof(payload) as Proof).s1)
      for (let offers = 0; offers < OFFERS_PER_PROOF; offers++) {
        const answer = await this.ask(petition, [this.connection.command(Command.proof, payload)], options)
        if (answer.bytes.equals(challenge.bytes)) continue
        if (!petition.isChallenge(answer, challenge)) this.knownBits = Math.min(bits, this.knownBits ?? bits)
        return answer
      }
      if (achieved >= this.maxBits) {
        throw new MaepError(
          'ERR_DIFFICULTY',
          `${this.connection.name} wants more than ${this.maxBits} bits of work, which is this client's ceiling. Ask to be on the recipient's allow list, or use another courier.`,
        )
      }
      bits = Math.min(this.maxBits, Math.max(bits + BITS_PER_STEP, achieved + 1))
    }
  }

  private ask(petition: Petition, before: Buffer[], { signal }: WorkOptions): Promise<Datagram> {
    return this.connection.ask({ ...petition, datagrams: () => [...before, petition.request], signal })
  }
}
