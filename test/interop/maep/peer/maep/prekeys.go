package maep

import (
	"crypto/ecdh"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
)

const signedPrekeyPurpose = "maep-signed-prekey-v2"

// Prekey is the public half of a prekey. Only a signed one has an expiry and a signature.
type Prekey struct {
	ID        string `json:"id"`
	Pub       Bytes  `json:"pub"`
	ExpiresAt string `json:"expires_at,omitzero"`
	Sig       Bytes  `json:"sig,omitzero"`
}

// Bundle is what a session is begun from. The signed prekey stays text until it is verified.
type Bundle struct {
	Signed  JSON    `json:"signed_prekey"`
	OneTime *Prekey `json:"one_time_prekey,omitzero"`
}

// Prekeys are a node's own secret prekeys, by id.
type Prekeys struct {
	Signed, OneTime map[string]*ecdh.PrivateKey
	current         JSON
}

func NewPrekeys() *Prekeys {
	return &Prekeys{Signed: map[string]*ecdh.PrivateKey{}, OneTime: map[string]*ecdh.PrivateKey{}}
}

// ExchangeKey makes an X25519 key of 32 secret bytes.
func ExchangeKey(secret []byte) *ecdh.PrivateKey { return must(ecdh.X25519().NewPrivateKey(secret)) }

func NewExchangeKey() *ecdh.PrivateKey { return must(ecdh.X25519().GenerateKey(rand.Reader)) }

func publicHalf(key *ecdh.PrivateKey) Prekey {
	hash := sha256.Sum256(key.PublicKey().Bytes())
	return Prekey{ID: hex.EncodeToString(hash[:8]), Pub: key.PublicKey().Bytes()}
}

// Rotate makes key the signed prekey of every later bundle.
func (p *Prekeys) Rotate(owner Identity, key *ecdh.PrivateKey, expiresAt string) {
	prekey := publicHalf(key)
	prekey.ExpiresAt = expiresAt
	prekey.Sig = owner.Sign(signedPrekeyPurpose, prekey)
	p.Signed[prekey.ID], p.current = key, Canonical(prekey)
}

// Issue gives a bundle, with a one-time prekey unless that is nil.
func (p *Prekeys) Issue(oneTime *ecdh.PrivateKey) *Bundle {
	if oneTime == nil {
		return &Bundle{Signed: p.current}
	}
	prekey := publicHalf(oneTime)
	p.OneTime[prekey.ID] = oneTime
	return &Bundle{p.current, &prekey}
}

func (b *Bundle) verify(owner PublicKey) (signed Prekey, err error) {
	if b == nil {
		return signed, Fail(PrekeyInvalid, "There is no prekey bundle.")
	}
	if Decode(b.Signed, &signed) != nil || !owner.Verify(signedPrekeyPurpose, without(b.Signed, "sig"), signed.Sig) {
		return signed, Fail(PrekeyInvalid, "The signed prekey is not signed by its owner.")
	}
	return signed, nil
}
