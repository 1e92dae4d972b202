package main

import (
	"log"
	"slices"
	"time"

	"maepd/interop/peer/maep"
)

// ttlSec is that of every envelope. No test lasts longer.
const ttlSec = 600

// message is sealed anew for each try.
type message struct {
	envelope  maep.Envelope
	plaintext []byte
	callID    maep.JSON // The id of a request, which its response acknowledges.
}

func (n *node) envelopeFor(c *contact, kind string) maep.Envelope {
	return maep.Envelope{
		V: maep.Version, MsgID: newID(), From: n.host.ID().String(), To: c.card.PeerID,
		Kind: kind, CreatedAt: maep.Time(time.Now()), TTLSec: ttlSec,
	}
}

// send keeps a message until it is acknowledged or refused, and gives its id. With no stream, it waits for one.
func (n *node) send(c *contact, kind string, content plaintext) string {
	m := &message{envelope: n.envelopeFor(c, kind), plaintext: encode(content)}
	if kind == maep.Request {
		m.callID = content.ID
	}
	c.unacked = append(c.unacked, m)
	n.transmit(c.link, m)
	return m.envelope.MsgID
}

func (n *node) sendAgain(c *contact) {
	for _, m := range c.unacked {
		n.transmit(c.link, m)
	}
}

func (n *node) acknowledge(l *link, msgID string) {
	content := plaintext{MsgIDs: []string{msgID}}
	n.transmit(l, &message{envelope: n.envelopeFor(l.contact, maep.Ack), plaintext: encode(content)})
}

func (n *node) transmit(l *link, m *message) {
	if l == nil {
		return
	}
	session, err := n.sessionToWriteIn(l.contact)
	if err != nil {
		log.Fatal(err)
	}
	sealed, err := session.Seal(m.envelope, m.plaintext, maep.NewExchangeKey(), randomBytes(maep.NonceSize))
	if err != nil {
		log.Fatal(err)
	}
	n.write(l, sealed)
}

func (n *node) sessionToWriteIn(c *contact) (*maep.Session, error) {
	if c.writing != nil {
		return c.writing, nil
	}
	session, err := maep.Initiate(n.identity, c.card.Key(), c.bundle, maep.NewExchangeKey())
	if err != nil {
		return nil, err
	}
	c.bundle = &maep.Bundle{Signed: c.bundle.Signed} // The one-time prekey is spent.
	c.sessions[session.ID], c.writing = session, session
	report("session", object{"role": "initiator", "session_id": session.ID})
	return session, nil
}

// settle ends the tries of messages, and reports each of them once.
func (c *contact) settle(outcome string, msgIDs ...string) {
	c.unacked = slices.DeleteFunc(c.unacked, func(m *message) bool {
		isNamed := slices.Contains(msgIDs, m.envelope.MsgID)
		if isNamed {
			report(outcome, object{"msg_id": m.envelope.MsgID})
		}
		return isNamed
	})
}

func (c *contact) settleCall(id maep.JSON) {
	if i := slices.IndexFunc(c.unacked, func(m *message) bool { return slices.Equal(m.callID, id) }); id != nil && i >= 0 {
		c.settle("delivered", c.unacked[i].envelope.MsgID)
	}
}

func (n *node) takeRefusal(c *contact, e *maep.Envelope) {
	refusal := e.Refusal
	report("refusal", object{"error": refusal.Error, "msg_ids": refusal.MsgIDs, "duplicate": refusal.Duplicate})
	switch {
	case refusal.Duplicate:
		c.settle("delivered", refusal.MsgIDs...)
	case !refusal.Error.BreaksSession():
		c.settle("failed", refusal.MsgIDs...)
	case c.sessions[e.SessionID] != nil && !c.refused[e.SessionID]:
		c.refused[e.SessionID], c.bundle, c.writing = true, refusal.Bundle, nil
		n.sendAgain(c)
	}
}
