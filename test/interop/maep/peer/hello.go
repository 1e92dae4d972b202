package main

import (
	"io"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"maepd/interop/peer/maep"
)

const (
	helloProtocol      = "/maep/hello/2.0.0"
	unsignedCapability = "envelope.unsigned.v1"
	maxHelloSize       = 32 << 10
	// patience ends any wait for the other side. It is long, because test machines are busy.
	patience = 30 * time.Second
)

type hello struct {
	Type         string      `json:"type"`
	Min          int         `json:"protocol_min"`
	Max          int         `json:"protocol_max"`
	Capabilities []string    `json:"capabilities,omitzero"`
	Time         string      `json:"time,omitzero"`
	HeldCard     string      `json:"held_card_issued_at,omitzero"`
	InviteSecret maep.Bytes  `json:"invite_secret,omitzero"`
	Card         maep.JSON   `json:"card,omitzero"`
	Negotiated   int         `json:"negotiated_protocol,omitzero"`
	Error        *maep.Error `json:"error,omitzero"`
}

// agreement is what two hellos have settled for their connection.
type agreement struct{ needsSignatures bool }

func (n *node) helloFor(id peer.ID) hello {
	own := hello{Type: "hello", Min: maep.Version, Max: maep.Version, Time: maep.Time(time.Now())}
	if !n.alwaysSign {
		own.Capabilities = []string{unsignedCapability}
	}
	if c := n.contacts[id]; c != nil {
		own.HeldCard = c.card.IssuedAt
	}
	return own
}

func readHello(stream network.Stream) (theirs hello, err error) {
	stream.SetDeadline(time.Now().Add(patience))
	text, err := io.ReadAll(io.LimitReader(stream, maxHelloSize))
	if err != nil {
		return theirs, err
	}
	if err := maep.Decode(text, &theirs); err != nil {
		return theirs, err
	}
	switch {
	case theirs.Error != nil:
		return theirs, theirs.Error
	case theirs.Type != "hello":
		return theirs, maep.Fail(maep.InvalidParams, "This is not a hello.")
	case theirs.Min > maep.Version, theirs.Max < maep.Version:
		return theirs, maep.Fail(maep.UnsupportedProtocol, "This peer speaks version 2 only.")
	}
	return theirs, nil
}

// sayHello is the dialer's side.
func (n *node) sayHello(stream network.Stream, own hello) error {
	defer stream.Close()
	if _, err := stream.Write(maep.Canonical(own)); err != nil {
		return err
	}
	if err := stream.CloseWrite(); err != nil {
		return err
	}
	theirs, err := readHello(stream)
	if err != nil {
		return err
	}
	if theirs.Negotiated != 0 && theirs.Negotiated != maep.Version {
		return maep.Fail(maep.UnsupportedProtocol, "The listener chose version %d.", theirs.Negotiated)
	}
	n.Lock()
	defer n.Unlock()
	if own.InviteSecret != nil {
		if _, err := n.learn(theirs.Card, stream.Conn().RemotePeer()); err != nil {
			return err
		}
	}
	n.agree(stream.Conn(), theirs, "dialer")
	return nil
}

// answerHello is the listener's side.
func (n *node) answerHello(stream network.Stream) {
	defer stream.Close()
	theirs, err := readHello(stream)
	n.Lock()
	defer n.Unlock()
	id := stream.Conn().RemotePeer()
	if err == nil {
		err = n.admit(id, theirs)
	}
	own := n.helloFor(id)
	if err != nil {
		own.Error = maep.AsError(err)
		// Closing at once could lose the answer.
		time.AfterFunc(time.Second, func() { stream.Conn().Close() })
	} else {
		own.Negotiated = maep.Version
		if theirs.InviteSecret != nil {
			own.Card = n.card(false)
		}
		n.agree(stream.Conn(), theirs, "listener")
	}
	stream.Write(maep.Canonical(own))
}

func (n *node) admit(id peer.ID, theirs hello) error {
	if theirs.InviteSecret == nil {
		if n.contacts[id] == nil {
			return maep.Fail(maep.Unauthorized, "You are not a contact of this peer.")
		}
		return nil
	}
	secret := string(theirs.InviteSecret)
	if time.Now().After(n.invites[secret]) {
		return maep.Fail(maep.InviteInvalid, "The invite is unknown, used or expired.")
	}
	if _, err := n.learn(theirs.Card, id); err != nil {
		return err
	}
	delete(n.invites, secret)
	return nil
}

func (n *node) agree(connection network.Conn, theirs hello, role string) {
	n.greeted[connection] = agreement{n.alwaysSign || !slices.Contains(theirs.Capabilities, unsignedCapability)}
	report("hello", object{"role": role, "peer": connection.RemotePeer().String(), "theirs": theirs})
}
