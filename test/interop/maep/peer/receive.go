package main

import (
	"maepd/interop/peer/maep"
)

// receive takes a frame through the checks of "Receiving", but for expiry and room.
func (n *node) receive(l *link, frame []byte) {
	e, err := maep.ReadEnvelope(frame)
	if err != nil {
		n.refuse(l, e, err)
		return
	}
	if err := n.authenticate(l, e); err != nil {
		n.refuse(l, e, err)
		l.stream.Close()
		return
	}
	n.gates["in"].pass(e, func() {
		if e.Refusal != nil {
			n.takeRefusal(l.contact, e)
		} else if err := n.takeSealed(l, e); err != nil {
			n.refuse(l, e, err)
		}
	})
}

func (n *node) authenticate(l *link, e *maep.Envelope) error {
	if e.From != l.contact.card.PeerID || e.To != n.host.ID().String() {
		return maep.Fail(maep.PeerIDMismatch, "The envelope does not name the two ends of the connection.")
	}
	mustVerify := e.Sig != nil || e.Refusal != nil || l.needsSignatures
	if mustVerify && !e.IsSignedBy(l.contact.card.Key()) {
		return maep.Fail(maep.Unauthorized, "The signature is missing or wrong.")
	}
	return nil
}

func (n *node) takeSealed(l *link, e *maep.Envelope) error {
	c := l.contact
	text, err := n.open(c, e)
	if err != nil {
		return err
	}
	content, err := decode(text)
	if err != nil {
		return err
	}
	if e.Kind == maep.Ack {
		c.settle("delivered", content.MsgIDs...)
		return nil
	}
	if !c.seen[e.MsgID] {
		if err := n.act(c, e, content); err != nil {
			return err
		}
		c.seen[e.MsgID] = true
	}
	n.acknowledge(l, e.MsgID)
	return nil
}

func (n *node) open(c *contact, e *maep.Envelope) (text []byte, err error) {
	session, isKnown := c.sessions[e.SessionID]
	if !isKnown {
		if session, err = maep.Respond(n.identity, n.prekeys, c.card.Key(), e); err != nil {
			return nil, err
		}
	}
	if text, err = session.Open(e); err != nil {
		return nil, err
	}
	if !isKnown {
		c.sessions[session.ID] = session
		delete(n.prekeys.OneTime, e.Handshake.OneTimeID)
		report("session", object{"role": "responder", "session_id": session.ID})
	}
	if !c.refused[session.ID] {
		c.writing = session
	}
	return text, nil
}

func (n *node) refuse(l *link, e *maep.Envelope, cause error) {
	if e.Refusal != nil {
		return
	}
	refusal := &maep.Refusal{Error: *maep.AsError(cause)}
	if e.MsgID != "" {
		refusal.MsgIDs = []string{e.MsgID}
	}
	if refusal.Error.BreaksSession() && l.contact.seen[e.MsgID] {
		refusal.Error, refusal.Duplicate = *maep.Fail(maep.ReplayDetected, "The message is here already."), true
	} else if refusal.Error.BreaksSession() {
		refusal.Bundle = n.prekeys.Issue(maep.NewExchangeKey())
	}
	report("refused", object{"error": refusal.Error, "msg_id": e.MsgID, "duplicate": refusal.Duplicate})
	answer := n.envelopeFor(l.contact, maep.Ack)
	answer.SessionID, answer.Refusal = e.SessionID, refusal
	n.write(l, answer)
}
