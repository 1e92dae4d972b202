package maep

import (
	"fmt"
)

type conversationVector struct {
	Name                         string
	Ephemeral                    keyPairVector
	DHOutputs                    []hexBytes
	SharedSecret, AssociatedData hexBytes
	SessionID                    string
	Order                        []string
	Messages                     []messageVector
}

type messageVector struct {
	From, Plaintext, Unsigned, Signed                                             string
	RatchetSecret, DHOutput, RootKey, ChainKey, MessageKey, Nonce, AssociatedData hexBytes
}

func (f *Findings) checkConversations(v *vectors) error {
	for i, conversation := range v.Conversations {
		at := fmt.Sprintf("conversations.%d", i)
		if err := f.checkConversation(at, v, conversation); err != nil {
			return fmt.Errorf("%s: %w", at, err)
		}
	}
	return nil
}

func (f *Findings) checkConversation(at string, v *vectors, c conversationVector) error {
	sessions, err := f.checkHandshake(at, v, c)
	if err != nil {
		return err
	}
	for _, step := range c.Order {
		var verb string
		var i int
		if _, err := fmt.Sscan(step, &verb, &i); err != nil {
			return err
		}
		message, at := c.Messages[i], fmt.Sprintf("%s.messages.%d", at, i)
		sender := NewIdentity(v.Parties[message.From].Seed)
		if verb == "seal" {
			err = f.checkSealing(at, sender, sessions[message.From], message)
		} else {
			recipient := map[string]string{"alice": "bob", "bob": "alice"}[message.From]
			err = f.checkOpening(at, sender.Public(), sessions[recipient], message)
		}
		if err != nil {
			return fmt.Errorf("%s: %w", step, err)
		}
	}
	return nil
}

// checkHandshake gives the new session of each party.
func (f *Findings) checkHandshake(at string, v *vectors, c conversationVector) (map[string]*Session, error) {
	alice, ephemeral := NewIdentity(v.Parties["alice"].Seed), ExchangeKey(c.Ephemeral.Secret)
	bob, prekeys, bundle := v.bob()
	signed := v.Parties["bob"].SignedPrekey.Public
	exchanges := []exchange{{alice.exchangeKey(), signed}, {ephemeral, bob.Public().exchangeKey()}, {ephemeral, signed}, {ephemeral, bundle.OneTime.Pub}}
	for i, output := range c.DHOutputs {
		f.compare(fmt.Sprintf("%s.dh_outputs.%d", at, i), must(dh(exchanges[i].own, exchanges[i].theirs)), output)
	}
	if len(c.DHOutputs) < len(exchanges) {
		bundle.OneTime = nil
	}
	initiator, err := Initiate(alice, bob.Public(), bundle, ephemeral)
	if err != nil {
		return nil, err
	}
	f.compare(at+".ephemeral.public", initiator.handshake.Ephemeral, c.Ephemeral.Public)
	f.compare(at+".shared_secret", initiator.root, c.SharedSecret)
	f.compare(at+".associated_data", initiator.identities, c.AssociatedData)
	f.compare(at+".session_id", []byte(initiator.ID), []byte(c.SessionID))
	first, err := ReadEnvelope([]byte(c.Messages[0].Unsigned))
	if err != nil {
		return nil, err
	}
	responder, err := Respond(bob, prekeys, alice.Public(), first)
	return map[string]*Session{"alice": initiator, "bob": responder}, err
}

func (f *Findings) checkSealing(at string, sender Identity, session *Session, m messageVector) error {
	given, err := ReadEnvelope([]byte(m.Unsigned))
	if err != nil {
		return err
	}
	ratchetKey, sending := ExchangeKey(m.RatchetSecret), session.sending
	if trial := *session; !trial.mayGoOnSending {
		sending = must(trial.turn(ratchetKey, trial.theirs))
	}
	f.compare(at+".chain_key", sending.key, m.ChainKey)
	f.compare(at+".message_key", sending.nextMessageKey(), m.MessageKey)
	clear := Envelope{V: Version, MsgID: given.MsgID, From: given.From, To: given.To, Kind: given.Kind, CreatedAt: given.CreatedAt, TTLSec: given.TTLSec}
	sealed, err := session.Seal(clear, []byte(m.Plaintext), ratchetKey, m.Nonce)
	if err != nil {
		return err
	}
	f.compare(at+".dh_output", must(dh(session.own, session.theirs)), m.DHOutput)
	f.compare(at+".root_key", session.root, m.RootKey)
	f.compare(at+".associated_data", session.associatedData(&sealed), m.AssociatedData)
	f.compare(at+".unsigned", Canonical(sealed), []byte(m.Unsigned))
	f.compare(at+".signed", Canonical(sealed.Signed(sender)), Canonical(JSON(m.Signed)))
	return nil
}

func (f *Findings) checkOpening(at string, sender PublicKey, session *Session, m messageVector) error {
	envelope, err := ReadEnvelope([]byte(m.Signed))
	if err != nil {
		return err
	}
	if !envelope.IsSignedBy(sender) {
		return Fail(Unauthorized, "The signature is wrong.")
	}
	plaintext, err := session.Open(envelope)
	f.compare(at+".plaintext", plaintext, []byte(m.Plaintext))
	return err
}
