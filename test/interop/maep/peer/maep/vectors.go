package maep

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"strings"

	"github.com/go-json-experiment/json"
)

// hexBytes is how proto/vectors.json writes bytes outside wire formats.
type hexBytes []byte

func (h *hexBytes) UnmarshalText(text []byte) (err error) {
	*h, err = hex.AppendDecode(nil, text)
	return err
}

type keyPairVector struct {
	ID             string
	Secret, Public hexBytes
}

type partyVector struct {
	Seed, Ed25519Public, X25519Public hexBytes
	PeerID, NodeUUID, Fingerprint     string
	SignedPrekey, OneTimePrekey       keyPairVector
}

type vectors struct {
	Parties map[string]partyVector
	JCS     []struct{ Input, Canonical string }
	Frame   struct {
		Content string
		Bytes   hexBytes
	}
	Card struct {
		SigningInput string
		Card         JSON
	}
	Invite struct {
		Secret        hexBytes
		SecretInHello Bytes
		ExpirySec     uint64
		Places        []string
		Token         string
	}
	Conversations []conversationVector
	Refusal       struct{ SigningInput, Signed string }
}

// Findings names each value that was compared, by its place in the file.
type Findings struct {
	Matched []string `json:"matched"`
	Differ  []string `json:"differ"`
}

func (f *Findings) compare(name string, got, want []byte) {
	if bytes.Equal(got, want) {
		f.Matched = append(f.Matched, name)
	} else {
		f.Differ = append(f.Differ, name)
	}
}

// CheckVectors computes everything in proto/vectors.json from the inputs that it gives.
func CheckVectors(file []byte) (*Findings, error) {
	var v vectors
	// A vector that this program does not know must not pass unseen.
	if err := json.Unmarshal(file, &v, json.MatchCaseInsensitiveNames(true), json.RejectUnknownMembers(true)); err != nil {
		return nil, err
	}
	f := &Findings{}
	for name, party := range v.Parties {
		f.checkParty("parties."+name, party)
	}
	for i, jcs := range v.JCS {
		f.compare(fmt.Sprintf("jcs.%d.canonical", i), Canonical(JSON(jcs.Input)), []byte(jcs.Canonical))
	}
	f.compare("frame.bytes", Frame([]byte(v.Frame.Content)), v.Frame.Bytes)
	for _, check := range []func(*vectors) error{f.checkCard, f.checkInvite, f.checkRefusal, f.checkConversations} {
		if err := check(&v); err != nil {
			return nil, err
		}
	}
	return f, nil
}

func (f *Findings) checkParty(at string, party partyVector) {
	key := NewIdentity(party.Seed).Public()
	f.compare(at+".ed25519_public", key, party.Ed25519Public)
	f.compare(at+".x25519_public", key.exchangeKey(), party.X25519Public)
	f.compare(at+".peer_id", []byte(key.PeerID().String()), []byte(party.PeerID))
	f.compare(at+".fingerprint", []byte(key.Fingerprint()), []byte(party.Fingerprint))
	for name, pair := range map[string]keyPairVector{"signed_prekey": party.SignedPrekey, "one_time_prekey": party.OneTimePrekey} {
		prekey := publicHalf(ExchangeKey(pair.Secret))
		f.compare(at+"."+name+".id", []byte(prekey.ID), []byte(pair.ID))
		f.compare(at+"."+name+".public", prekey.Pub, pair.Public)
	}
}

// bob gives the identity and the prekeys that are behind the card.
func (v *vectors) bob() (Identity, *Prekeys, *Bundle) {
	party, prekeys := v.Parties["bob"], NewPrekeys()
	var card struct {
		Payload Card `json:"payload"`
	}
	var signed Prekey
	if Decode(v.Card.Card, &card) != nil || Decode(card.Payload.Bundle.Signed, &signed) != nil {
		panic("the card has no signed prekey")
	}
	identity := NewIdentity(party.Seed)
	prekeys.Rotate(identity, ExchangeKey(party.SignedPrekey.Secret), signed.ExpiresAt)
	return identity, prekeys, prekeys.Issue(ExchangeKey(party.OneTimePrekey.Secret))
}

func (f *Findings) checkCard(v *vectors) error {
	card, err := ReadCard(v.Card.Card)
	if err != nil {
		return err
	}
	bob, _, bundle := v.bob()
	card.NodeUUID, card.Bundle = v.Parties["bob"].NodeUUID, bundle
	f.compare("card.signing_input", signingInput(cardPurpose, card), []byte(v.Card.SigningInput))
	f.compare("card.card", SignCard(bob, *card), Canonical(v.Card.Card))
	return nil
}

func (f *Findings) checkInvite(v *vectors) error {
	bob, _, _ := v.bob()
	invite := Invite{bob.Public(), Bytes(v.Invite.Secret), v.Invite.ExpirySec, v.Invite.Places}
	f.compare("invite.token", []byte(invite.Token()), []byte(v.Invite.Token))
	read, err := ReadToken(v.Invite.Token)
	f.compare("invite.secret_in_hello", read.Secret, v.Invite.SecretInHello)
	f.compare("invite.expiry_sec", Canonical(read.ExpirySec), Canonical(v.Invite.ExpirySec))
	f.compare("invite.places", []byte(strings.Join(read.Places, " ")), []byte(strings.Join(v.Invite.Places, " ")))
	return err
}

func (f *Findings) checkRefusal(v *vectors) error {
	refusal, err := ReadEnvelope([]byte(v.Refusal.Signed))
	if err != nil {
		return err
	}
	bob, _, bundle := v.bob()
	refusal.received, refusal.Sig, refusal.Refusal.Bundle = nil, nil, bundle
	f.compare("refusal.signing_input", signingInput(envelopePurpose, refusal), []byte(v.Refusal.SigningInput))
	f.compare("refusal.signed", Canonical(refusal.Signed(bob)), Canonical(JSON(v.Refusal.Signed)))
	return nil
}
