package main

import (
	"context"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"

	"maepd/interop/peer/maep"
)

const rpcProtocol = "/maep/rpc/2.0.0"

// link is one stream of frames.
type link struct {
	agreement
	stream  network.Stream
	contact *contact
}

// dial connects, says hello and opens a stream. With a secret, it redeems an invite. It takes the lock itself.
func (n *node) dial(id peer.ID, addresses []string, inviteSecret maep.Bytes) error {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	target := peer.AddrInfo{ID: id}
	for _, address := range addresses {
		// The places of an invite include URLs of other protocols.
		if parsed, err := multiaddr.NewMultiaddr(address); err == nil {
			target.Addrs = append(target.Addrs, parsed)
		}
	}
	if err := n.host.Connect(ctx, target); err != nil {
		return err
	}
	n.Lock()
	own := n.helloFor(id)
	if inviteSecret != nil {
		own.InviteSecret, own.Card = inviteSecret, n.card(false)
	}
	n.Unlock()
	stream, err := n.host.NewStream(ctx, id, helloProtocol)
	if err != nil {
		return err
	}
	if err := n.sayHello(stream, own); err != nil {
		return err
	}
	if stream, err = n.host.NewStream(ctx, id, rpcProtocol); err != nil {
		return err
	}
	n.acceptStream(stream)
	return nil
}

func (n *node) acceptStream(stream network.Stream) {
	n.Lock()
	defer n.Unlock()
	agreed, isGreeted := n.greeted[stream.Conn()]
	if !isGreeted {
		stream.Reset()
		return
	}
	c := n.contacts[stream.Conn().RemotePeer()]
	c.link = &link{agreed, stream, c}
	go n.readFrames(c.link)
	n.sendAgain(c)
}

func (n *node) readFrames(l *link) {
	for {
		frame, err := maep.ReadFrame(l.stream)
		if err != nil {
			break
		}
		n.Lock()
		n.receive(l, frame)
		n.Unlock()
	}
	l.stream.Close()
	n.Lock()
	defer n.Unlock()
	if l.contact.link == l {
		l.contact.link = nil
	}
	report("closed", object{"peer": l.contact.card.PeerID})
}

func (n *node) write(l *link, e maep.Envelope) {
	if l.needsSignatures || e.Refusal != nil {
		e = e.Signed(n.identity)
	}
	n.gates["out"].pass(&e, func() {
		l.stream.SetWriteDeadline(time.Now().Add(patience))
		if _, err := l.stream.Write(maep.Frame(maep.Canonical(e))); err != nil {
			l.stream.Reset()
		}
	})
}
