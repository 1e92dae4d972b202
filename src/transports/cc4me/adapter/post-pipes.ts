// Pipes for the carrier, made of CC4Me messages on a channel of their own. Each side posts to the other's inbox.
import { MaepError } from '../../../wire/errors.js'
import { SECOND } from '../../../wire/limits.js'
import type { CarrierHost, Pipe, PipeSink } from '../../carrier/pipes.js'
import type { CC4MeNetwork, ChannelSender } from '../agent/network.js'
import type { Message } from '../agent/types.js'
import { keyTagOf, parseHandle } from './handles.js'
import { PostPipe, postShape } from './post-pipe.js'

const CHANNEL = 'maep'
/** A pipe whose other end has crashed stays open until it is written to. One more than this closes the oldest. */
const MAX_PIPES_PER_AGENT = 4
/** How long a stopping node waits for its last acks and goodbyes to leave. */
const LINGER_MS = SECOND

export class PostPipes {
  /** Oldest first. */
  private readonly pipes = new Map<string, PostPipe>()
  private readonly post: ChannelSender

  constructor(
    private readonly host: CarrierHost,
    private readonly network: CC4MeNetwork,
  ) {
    this.post = network.openChannel(CHANNEL, (message) => this.take(message))
  }

  async open(route: string, sink: PipeSink): Promise<Pipe> {
    const { username, keyTag } = parseHandle(route)
    const contact = await this.network.findContact(username)
    if (!contact) throw new Error(`${username} is not a CC4Me contact. Ask with "maepd cc4me request ${username}"`)
    // An agent that is not this node would show our packets to its user.
    if (keyTag !== undefined && keyTag !== keyTagOf(contact.publicKey))
      throw new Error(`the ${username} of this relay is another agent`)
    const pipe = this.add(username, this.host.runtime.newId())
    await pipe.open()
    pipe.sink = sink
    return pipe
  }

  async stop(): Promise<void> {
    const pipes = [...this.pipes.values()]
    const late = Promise.withResolvers<void>()
    // The node's own timers may have ended.
    const cancel = this.host.runtime.clock.after(LINGER_MS, late.resolve)
    await Promise.race([Promise.all(pipes.map((pipe) => pipe.close())), late.promise]).finally(cancel)
    for (const pipe of pipes) pipe.drop()
  }

  private async take({ sender, payload }: Message): Promise<void> {
    const post = postShape.safeParse(payload).data
    if (!post) throw new MaepError('ERR_INVALID_PARAMS', 'That is not a post of a MAEP pipe.')
    let pipe = this.pipes.get(`${sender} ${post.pipe}`)
    if (!pipe && post.open) {
      pipe = this.add(sender, post.pipe)
      pipe.sink = this.host.accept(pipe)
    }
    if (!pipe) throw new MaepError('ERR_NOT_FOUND', 'That pipe is closed.')
    await pipe.take(post)
  }

  private add(username: string, id: string): PostPipe {
    const key = `${username} ${id}`
    const others = [...this.pipes].filter(([each]) => each.startsWith(`${username} `))
    if (others.length >= MAX_PIPES_PER_AGENT) others[0]?.[1].drop()
    const pipe = new PostPipe(
      (post) => this.post(username, { ...post, pipe: id }),
      () => this.pipes.delete(key),
    )
    this.pipes.set(key, pipe)
    return pipe
  }
}
