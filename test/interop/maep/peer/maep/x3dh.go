package maep

import (
	"crypto/ecdh"
	"crypto/hkdf"
	"crypto/sha256"
	"crypto/sha512"
	"slices"
)

// exchange is one DH: an own secret key, and the other side's public key.
type exchange struct {
	own    *ecdh.PrivateKey
	theirs []byte
}

// Initiate begins a session from the bundle of its responder.
func Initiate(self Identity, responder PublicKey, bundle *Bundle, ephemeral *ecdh.PrivateKey) (*Session, error) {
	signed, err := bundle.verify(responder)
	if err != nil {
		return nil, err
	}
	handshake := &Handshake{Ephemeral: ephemeral.PublicKey().Bytes(), SignedID: signed.ID}
	exchanges := []exchange{{self.exchangeKey(), signed.Pub}, {ephemeral, responder.exchangeKey()}, {ephemeral, signed.Pub}}
	if bundle.OneTime != nil {
		handshake.OneTimeID = bundle.OneTime.ID
		exchanges = append(exchanges, exchange{ephemeral, bundle.OneTime.Pub})
	}
	session, err := agree(self.Public(), responder, handshake.Ephemeral, exchanges)
	if err != nil {
		return nil, err
	}
	session.theirs, session.handshake = signed.Pub, handshake
	return session, nil
}

// Respond makes the session of an envelope that begins one. The caller keeps it only if the envelope opens.
func Respond(self Identity, prekeys *Prekeys, initiator PublicKey, first *Envelope) (*Session, error) {
	handshake := first.Handshake
	if handshake == nil {
		return nil, Fail(SessionNotFound, "There is no such session here.")
	}
	signed, ek := prekeys.Signed[handshake.SignedID], handshake.Ephemeral
	if signed == nil {
		return nil, Fail(PrekeyInvalid, "The signed prekey is unknown.")
	}
	exchanges := []exchange{{signed, initiator.exchangeKey()}, {self.exchangeKey(), ek}, {signed, ek}}
	if handshake.OneTimeID != "" {
		oneTime := prekeys.OneTime[handshake.OneTimeID]
		if oneTime == nil {
			return nil, Fail(PrekeyExhausted, "The one-time prekey is spent or unknown.")
		}
		exchanges = append(exchanges, exchange{oneTime, ek})
	}
	session, err := agree(initiator, self.Public(), ek, exchanges)
	if err != nil {
		return nil, err
	}
	if session.ID != first.SessionID {
		return nil, Fail(PrekeyInvalid, "The session id does not follow from the handshake.")
	}
	session.own = signed
	return session, nil
}

func agree(initiator, responder PublicKey, ephemeral []byte, exchanges []exchange) (*Session, error) {
	material := slices.Repeat([]byte{0xff}, 32)
	for _, pair := range exchanges {
		output, err := dh(pair.own, pair.theirs)
		if err != nil {
			return nil, Fail(PrekeyInvalid, "A handshake key is unusable: %v", err)
		}
		material = append(material, output...)
	}
	identities := slices.Concat(initiator, responder)
	hash := sha256.Sum256(slices.Concat([]byte("MAEP-v2-session"), identities, ephemeral))
	return &Session{
		ID:         "s_" + b64.EncodeToString(hash[:18]),
		identities: identities,
		root:       must(hkdf.Key(sha512.New, material, make([]byte, 64), "MAEP-v2-X3DH", 32)),
		skipped:    map[position][]byte{},
	}, nil
}

// dh fails for a key of low order.
func dh(own *ecdh.PrivateKey, theirs []byte) ([]byte, error) {
	public, err := ecdh.X25519().NewPublicKey(theirs)
	if err != nil {
		return nil, err
	}
	return own.ECDH(public)
}
