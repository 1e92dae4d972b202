package maep

import (
	"strings"
	"time"
)

const (
	cardPurpose = "maep-contact-card-v1"
	sigAlg      = "ed25519"
	sigFormat   = "jcs-rfc8785-detached"
)

// Card is the payload of a contact card.
type Card struct {
	Version     int      `json:"version"`
	NodeUUID    string   `json:"node_uuid"`
	PeerID      string   `json:"peer_id"`
	NodeID      string   `json:"node_id,omitzero"`
	Identity    Bytes    `json:"identity_pub_ed25519"`
	Addresses   []string `json:"addresses"`
	MinProtocol int      `json:"min_supported_protocol"`
	MaxProtocol int      `json:"max_supported_protocol"`
	IssuedAt    string   `json:"issued_at"`
	ExpiresAt   string   `json:"expires_at,omitzero"`
	Bundle      *Bundle  `json:"prekey_bundle,omitzero"`
}

type signedCard struct {
	Payload   JSON   `json:"payload"`
	SigAlg    string `json:"sig_alg"`
	SigFormat string `json:"sig_format"`
	Sig       Bytes  `json:"sig"`
}

// SignCard fills in what follows from the identity, and signs.
func SignCard(owner Identity, card Card) JSON {
	card.Version, card.Identity = 1, Bytes(owner.Public())
	card.PeerID = owner.Public().PeerID().String()
	card.NodeID = "maep:" + card.PeerID
	return Canonical(signedCard{Canonical(card), sigAlg, sigFormat, owner.Sign(cardPurpose, card)})
}

// ReadCard verifies a signed card.
func ReadCard(text JSON) (*Card, error) {
	var signed signedCard
	var card Card
	if Decode(text, &signed) != nil || Decode(signed.Payload, &card) != nil {
		return nil, Fail(InvalidCard, "The card is malformed.")
	}
	if signed.SigAlg != sigAlg || signed.SigFormat != sigFormat || !card.Key().Verify(cardPurpose, signed.Payload, signed.Sig) {
		return nil, Fail(InvalidCard, "The card's signature is wrong.")
	}
	if field := card.brokenField(); field != "" {
		return nil, Fail(InvalidCard, "The card breaks the rule for %s.", field)
	}
	return &card, nil
}

func (c *Card) Key() PublicKey { return PublicKey(c.Identity) }

func (c *Card) IssuedBefore(other *Card) bool {
	return milliseconds(c.IssuedAt) < milliseconds(other.IssuedAt)
}

func (c *Card) brokenField() string {
	switch {
	case c.Version != 1:
		return "version"
	case c.PeerID != c.Key().PeerID().String(), c.NodeID != "" && c.NodeID != "maep:"+c.PeerID:
		return "peer_id"
	case c.MinProtocol < 1, c.MaxProtocol < c.MinProtocol:
		return "min_supported_protocol"
	case milliseconds(c.IssuedAt) == 0:
		return "issued_at"
	case c.ExpiresAt != "" && milliseconds(c.ExpiresAt) <= time.Now().UnixMilli():
		return "expires_at"
	case len(c.Addresses) == 0:
		return "addresses"
	}
	for _, address := range c.Addresses {
		if !strings.HasSuffix(address, "/p2p/"+c.PeerID) {
			return "addresses"
		}
	}
	if _, err := c.Bundle.verify(c.Key()); c.Bundle != nil && err != nil {
		return "prekey_bundle"
	}
	return ""
}

// milliseconds is 0 for text that is not a time.
func milliseconds(text string) int64 {
	parsed, err := time.Parse(time.RFC3339Nano, text)
	if err != nil {
		return 0
	}
	return parsed.UnixMilli()
}
