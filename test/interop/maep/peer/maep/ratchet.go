package maep

import (
	"bytes"
	"crypto/ecdh"
	"crypto/hkdf"
	"crypto/hmac"
	"crypto/sha512"
	"maps"
	"slices"

	"golang.org/x/crypto/chacha20poly1305"
)

const (
	NonceSize       = chacha20poly1305.NonceSize
	sealingOverhead = NonceSize + chacha20poly1305.Overhead
	maxSkip         = 2000
)

// Session is one Double Ratchet.
type Session struct {
	ID         string
	identities []byte
	handshake  *Handshake // An initiator's, until it has opened a message.

	root               []byte
	own                *ecdh.PrivateKey
	theirs             []byte
	sending, receiving chain
	mayGoOnSending     bool // False until the first message after each new key of theirs.
	previousLength     uint32
	skipped            map[position][]byte
}

type chain struct {
	key []byte
	n   uint32
}

type position struct {
	dh string
	n  uint32
}

func (c *chain) nextMessageKey() []byte {
	derive := func(label byte) []byte {
		mac := hmac.New(sha512.New, c.key)
		mac.Write([]byte{label})
		return mac.Sum(nil)[:32]
	}
	messageKey := derive(1)
	c.key, c.n = derive(2), c.n+1
	return messageKey
}

// Seal gives the envelope its session, header and ciphertext. It uses `fresh` only if it begins a chain.
func (s *Session) Seal(e Envelope, plaintext []byte, fresh *ecdh.PrivateKey, nonce []byte) (Envelope, error) {
	if !s.mayGoOnSending {
		next, err := s.turn(fresh, s.theirs)
		if err != nil {
			return e, err
		}
		s.own, s.previousLength, s.sending, s.mayGoOnSending = fresh, s.sending.n, next, true
	}
	e.SessionID, e.Handshake = s.ID, s.handshake
	e.Header = &Header{s.own.PublicKey().Bytes(), s.previousLength, s.sending.n}
	cipher := must(chacha20poly1305.New(s.sending.nextMessageKey()))
	e.Ciphertext = cipher.Seal(slices.Clone(nonce), nonce, plaintext, s.associatedData(&e))
	return e, nil
}

// Open changes the session only if the envelope opens.
func (s *Session) Open(e *Envelope) ([]byte, error) {
	trial := *s
	trial.skipped = maps.Clone(s.skipped)
	key, err := trial.receivingKey(e.Header)
	if err != nil {
		return nil, err
	}
	nonce, sealed := e.Ciphertext[:NonceSize], e.Ciphertext[NonceSize:]
	plaintext, err := must(chacha20poly1305.New(key)).Open(nil, nonce, sealed, s.associatedData(e))
	if err != nil {
		return nil, Fail(RatchetInvalid, "The message does not authenticate.")
	}
	trial.handshake = nil
	*s = trial
	return plaintext, nil
}

func (s *Session) receivingKey(header *Header) ([]byte, error) {
	at := position{string(header.DH), header.N}
	if key, isKept := s.skipped[at]; isKept {
		delete(s.skipped, at)
		return key, nil
	}
	if s.receiving.key == nil || !bytes.Equal(header.DH, s.theirs) {
		if err := s.beginReceivingChain(header); err != nil {
			return nil, err
		}
	}
	if header.N < s.receiving.n {
		return nil, Fail(ReplayDetected, "The key of that message is used.")
	}
	if err := s.keepKeysBelow(header.N); err != nil {
		return nil, err
	}
	return s.receiving.nextMessageKey(), nil
}

func (s *Session) beginReceivingChain(header *Header) (err error) {
	if err = s.keepKeysBelow(header.PN); err != nil {
		return err
	}
	s.theirs, s.mayGoOnSending = header.DH, false
	s.receiving, err = s.turn(s.own, header.DH)
	return err
}

func (s *Session) keepKeysBelow(n uint32) error {
	if int64(n)-int64(s.receiving.n) > maxSkip {
		return Fail(RatchetInvalid, "The message skips too many keys.")
	}
	for s.receiving.key != nil && s.receiving.n < n {
		at := position{string(s.theirs), s.receiving.n}
		s.skipped[at] = s.receiving.nextMessageKey()
	}
	return nil
}

// turn is KDF_RK: it advances the root key and gives a new chain.
func (s *Session) turn(own *ecdh.PrivateKey, theirs []byte) (chain, error) {
	output, err := dh(own, theirs)
	if err != nil {
		return chain{}, Fail(RatchetInvalid, "The ratchet key is unusable: %v", err)
	}
	keys := must(hkdf.Key(sha512.New, output, s.root, "MAEP-v2-ratchet", 64))
	s.root = keys[:32]
	return chain{key: keys[32:]}, nil
}

func (s *Session) associatedData(e *Envelope) []byte {
	return slices.Concat(s.identities, e.without("ciphertext", "sig"))
}
