package maep

import "slices"

const (
	Version         = 2
	envelopePurpose = "maep-envelope-v2"
)

// The kinds of envelope.
const (
	Event     = "event"
	Request   = "rpc_request"
	Response  = "rpc_response"
	Ack       = "ack"
	KeyUpdate = "key_update"
)

// Envelope is one frame: a sealed message, or a refusal.
type Envelope struct {
	V          int        `json:"v"`
	MsgID      string     `json:"msg_id"`
	From       string     `json:"from_peer_id"`
	To         string     `json:"to_peer_id"`
	Kind       string     `json:"kind"`
	CreatedAt  string     `json:"created_at"`
	TTLSec     int        `json:"ttl_sec"`
	SessionID  string     `json:"session_id,omitzero"`
	Header     *Header    `json:"header,omitzero"`
	Handshake  *Handshake `json:"prekey,omitzero"`
	Ciphertext Bytes      `json:"ciphertext,omitzero"`
	Refusal    *Refusal   `json:"refusal,omitzero"`
	Sig        Bytes      `json:"sig,omitzero"`

	received JSON
}

type Header struct {
	DH Bytes  `json:"dh"`
	PN uint32 `json:"pn"`
	N  uint32 `json:"n"`
}

type Handshake struct {
	Ephemeral Bytes  `json:"ek"`
	SignedID  string `json:"spk_id"`
	OneTimeID string `json:"opk_id,omitzero"`
}

type Refusal struct {
	Error     Error    `json:"error"`
	MsgIDs    []string `json:"msg_ids"`
	Duplicate bool     `json:"duplicate,omitzero"`
	Bundle    *Bundle  `json:"prekey_bundle,omitzero"`
}

// ReadEnvelope also gives what it could read of a bad envelope, for the refusal.
func ReadEnvelope(text []byte) (*Envelope, error) {
	e := &Envelope{received: text}
	if err := Decode(text, e); err != nil {
		return e, err
	}
	isSealed := e.SessionID != "" && e.Header != nil && len(e.Ciphertext) >= sealingOverhead
	switch {
	case e.V != Version:
		return e, Fail(UnsupportedProtocol, "The envelope has version %d.", e.V)
	case !slices.Contains([]string{Event, Request, Response, Ack, KeyUpdate}, e.Kind):
		return e, Fail(InvalidParams, "The kind is unknown.")
	case e.MsgID == "", milliseconds(e.CreatedAt) == 0, e.TTLSec < 1, !isSealed && e.Refusal == nil:
		return e, Fail(InvalidParams, "The envelope lacks a field.")
	}
	return e, nil
}

// Signed gives a copy with a signature.
func (e Envelope) Signed(sender Identity) Envelope {
	e.Sig = sender.Sign(envelopePurpose, e.without("sig"))
	return e
}

func (e *Envelope) IsSignedBy(sender PublicKey) bool {
	return sender.Verify(envelopePurpose, e.without("sig"), e.Sig)
}

func (e *Envelope) without(fields ...string) JSON {
	if e.received != nil {
		return without(e.received, fields...)
	}
	return without(Canonical(e), fields...)
}
