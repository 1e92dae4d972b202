package main

import (
	"time"

	"maepd/interop/peer/maep"
)

// plaintext has the fields of all five kinds. Its application values are unwrapped.
type plaintext struct {
	Topic     string      `json:"topic,omitzero"`
	Body      maep.JSON   `json:"body,omitzero"`
	JSONRPC   string      `json:"jsonrpc,omitzero"`
	ID        maep.JSON   `json:"id,omitzero"`
	Method    string      `json:"method,omitzero"`
	Params    maep.JSON   `json:"params,omitzero"`
	InReplyTo string      `json:"in_reply_to,omitzero"`
	Result    maep.JSON   `json:"result,omitzero"`
	Error     *maep.Error `json:"error,omitzero"`
	MsgIDs    []string    `json:"msg_ids,omitzero"`
	Card      maep.JSON   `json:"card,omitzero"`
}

func (p *plaintext) applicationValues() []*maep.JSON {
	values := []*maep.JSON{&p.Body, &p.Params, &p.Result}
	if p.Error != nil {
		values = append(values, &p.Error.Data)
	}
	return values
}

func encode(p plaintext) []byte {
	for _, value := range p.applicationValues() {
		*value = maep.Wrap(*value)
	}
	return maep.Canonical(p)
}

func decode(text []byte) (p plaintext, err error) {
	if err = maep.Decode(text, &p); err != nil {
		return p, err
	}
	for _, value := range p.applicationValues() {
		if *value, err = maep.Unwrap(*value); err != nil {
			return p, err
		}
	}
	return p, nil
}

// act does what a new message asks for, and reports it under the name of its kind.
func (n *node) act(c *contact, e *maep.Envelope, content plaintext) error {
	switch {
	case e.Kind == maep.KeyUpdate:
		if _, err := n.learn(content.Card, c.card.Key().PeerID()); err != nil {
			return err
		}
	case e.Kind == maep.Request && content.ID != nil:
		response := plaintext{JSONRPC: "2.0", ID: content.ID, InReplyTo: e.MsgID}
		response.Result, response.Error = answer(content)
		n.send(c, maep.Response, response)
	case e.Kind == maep.Response:
		c.settleCall(content.ID)
	}
	report(e.Kind, object{"from": e.From, "msg_id": e.MsgID, "content": content})
	return nil
}

func answer(request plaintext) (maep.JSON, *maep.Error) {
	switch {
	case request.Method == "agent.ping":
		return maep.Canonical(object{"ok": true, "ts": maep.Time(time.Now())}), nil
	case request.Method == "echo" && request.Params != nil:
		return request.Params, nil
	case request.Method == "echo":
		return nil, maep.Fail(maep.InvalidParams, "There is nothing to echo.")
	}
	return nil, maep.Fail(maep.MethodNotAllowed, "This peer serves agent.ping and echo.")
}
