package maep

import (
	"crypto/ecdh"
	"crypto/ed25519"
	"crypto/sha256"
	"crypto/sha512"
	"encoding/hex"
	"slices"
	"strings"

	"filippo.io/edwards25519"
	"github.com/libp2p/go-libp2p/core/peer"
)

// Identity is a node's secret Ed25519 key.
type Identity struct{ Key ed25519.PrivateKey }

// PublicKey is the IK of a node.
type PublicKey Bytes

func NewIdentity(seed []byte) Identity { return Identity{ed25519.NewKeyFromSeed(seed)} }

func (i Identity) Public() PublicKey { return PublicKey(i.Key.Public().(ed25519.PublicKey)) }

func (i Identity) Sign(purpose string, value any) Bytes {
	return ed25519.Sign(i.Key, signingInput(purpose, value))
}

func (i Identity) exchangeKey() *ecdh.PrivateKey {
	hash := sha512.Sum512(i.Key.Seed())
	return ExchangeKey(hash[:32])
}

func (k PublicKey) Verify(purpose string, value any, sig []byte) bool {
	return len(k) == ed25519.PublicKeySize && ed25519.Verify([]byte(k), signingInput(purpose, value), sig)
}

func (k PublicKey) PeerID() peer.ID {
	return peer.ID(slices.Concat([]byte{0x00, 0x24, 0x08, 0x01, 0x12, 0x20}, k))
}

func (k PublicKey) Fingerprint() string {
	hash := sha256.Sum256(k)
	var groups []string
	for group := range slices.Chunk(hash[:], 4) {
		groups = append(groups, hex.EncodeToString(group))
	}
	return strings.Join(groups, "-")
}

// exchangeKey is nil for a key that is not on the curve, which dh then refuses.
func (k PublicKey) exchangeKey() []byte {
	point, err := new(edwards25519.Point).SetBytes(k)
	if err != nil {
		return nil
	}
	return point.BytesMontgomery()
}

func signingInput(purpose string, value any) []byte {
	return append([]byte(purpose+"\n"), Canonical(value)...)
}
