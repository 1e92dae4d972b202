package main

import (
	"crypto/ed25519"
	"sync"
	"time"

	"github.com/google/uuid"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"maepd/interop/peer/maep"
)

const prekeyLife = 7 * 24 * time.Hour

// node is one MAEP peer. Its lock is held while a command, a hello or a frame is dealt with.
type node struct {
	sync.Mutex
	host       host.Host
	identity   maep.Identity
	uuid       string
	issuedAt   string
	alwaysSign bool
	prekeys    *maep.Prekeys
	invites    map[string]time.Time // The expiry of each open secret.
	contacts   map[peer.ID]*contact
	greeted    map[network.Conn]agreement
	gates      map[string]*gate // For the directions "in" and "out".
}

type contact struct {
	card     *maep.Card
	bundle   *maep.Bundle
	sessions map[string]*maep.Session
	refused  map[string]bool // Sessions that may still receive, and are never written in again.
	writing  *maep.Session
	link     *link // The newest stream.
	unacked  []*message
	seen     map[string]bool
}

func startNode(alwaysSign bool) (*node, error) {
	n := &node{
		identity:   maep.NewIdentity(randomBytes(ed25519.SeedSize)),
		uuid:       newID(),
		alwaysSign: alwaysSign,
		prekeys:    maep.NewPrekeys(),
		invites:    map[string]time.Time{},
		contacts:   map[peer.ID]*contact{},
		greeted:    map[network.Conn]agreement{},
		gates:      map[string]*gate{"in": {direction: "in"}, "out": {direction: "out"}},
	}
	n.rotatePrekey()
	var err error
	if n.host, err = startHost(n.identity); err != nil {
		return nil, err
	}
	n.host.SetStreamHandler(helloProtocol, n.answerHello)
	n.host.SetStreamHandler(rpcProtocol, n.acceptStream)
	return n, nil
}

func newID() string { return uuid.Must(uuid.NewV7()).String() }

func (n *node) rotatePrekey() {
	n.prekeys.Rotate(n.identity, maep.NewExchangeKey(), maep.Time(time.Now().Add(prekeyLife)))
	n.issuedAt = maep.Time(time.Now())
}

// card has a one-time prekey of its own, unless it is public.
func (n *node) card(isPublic bool) maep.JSON {
	bundle := n.prekeys.Issue(nil)
	if !isPublic {
		bundle = n.prekeys.Issue(maep.NewExchangeKey())
	}
	return maep.SignCard(n.identity, maep.Card{
		NodeUUID:    n.uuid,
		Addresses:   []string{addressOf(n.host)},
		MinProtocol: maep.Version,
		MaxProtocol: maep.Version,
		IssuedAt:    n.issuedAt,
		Bundle:      bundle,
	})
}

// learn takes a card, which must be that of `owner` unless that is empty.
func (n *node) learn(text maep.JSON, owner peer.ID) (*contact, error) {
	card, err := maep.ReadCard(text)
	if err != nil {
		return nil, err
	}
	id := card.Key().PeerID()
	if owner != "" && id != owner {
		return nil, maep.Fail(maep.PeerIDMismatch, "The card is not its sender's.")
	}
	c := n.contacts[id]
	if c == nil {
		c = &contact{card: card, seen: map[string]bool{}}
		c.forgetSessions()
		n.contacts[id] = c
	}
	if !card.IssuedBefore(c.card) {
		c.card, c.bundle = card, card.Bundle
	}
	return c, nil
}

func (c *contact) forgetSessions() {
	c.sessions, c.refused, c.writing = map[string]*maep.Session{}, map[string]bool{}, nil
}
