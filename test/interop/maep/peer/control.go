package main

import (
	"bufio"
	"fmt"
	"os"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/libp2p/go-libp2p/core/peer"

	"maepd/interop/peer/maep"
)

const (
	maxLineSize = 8 << 20
	inviteLife  = time.Hour
)

// command is one line of stdin. Each gets one line {result} or {error}, in order, among lines that have an `event`.
//
//	export_card {public?}                  import_card {card}
//	invite {}                              join {token}
//	dial {peer}                            hang_up {peer}
//	send {peer, topic?, body}              call {peer, id?, method, params?}
//	hold {direction, kind, count}          release {direction, order}
//	rotate_prekey {peer}                   forget_sessions {peer}
type command struct {
	plaintext `json:",inline"`
	Do        string `json:"do"`
	Peer      string `json:"peer"`
	Public    bool   `json:"public"`
	Token     string `json:"token"`
	Direction string `json:"direction"`
	Kind      string `json:"kind"`
	Count     int    `json:"count"`
	Order     []int  `json:"order"`
}

func runNode(alwaysSign bool) error {
	n, err := startNode(alwaysSign)
	if err != nil {
		return err
	}
	report("ready", object{"peer_id": n.host.ID().String(), "fingerprint": n.identity.Public().Fingerprint()})
	lines := bufio.NewScanner(os.Stdin)
	lines.Buffer(nil, maxLineSize)
	for lines.Scan() {
		if result, err := n.obey(lines.Bytes()); err != nil {
			printLine(object{"error": err.Error()})
		} else {
			printLine(object{"result": result})
		}
	}
	return lines.Err()
}

func (n *node) obey(line []byte) (any, error) {
	var cmd command
	if err := json.Unmarshal(line, &cmd); err != nil {
		return nil, err
	}
	n.Lock()
	defer n.Unlock()
	switch cmd.Do {
	case "export_card":
		return n.card(cmd.Public), nil
	case "import_card":
		_, err := n.learn(cmd.Card, "")
		return nil, err
	case "invite":
		secret, expiry := randomBytes(maep.SecretSize), time.Now().Add(inviteLife)
		n.invites[string(secret)] = expiry
		places := []string{placeOf(n.host)}
		return maep.Invite{Inviter: n.identity.Public(), Secret: secret, ExpirySec: uint64(expiry.Unix()), Places: places}.Token(), nil
	case "join":
		invite, err := maep.ReadToken(cmd.Token)
		if err != nil {
			return nil, err
		}
		return nil, n.unlocked(func() error { return n.dial(invite.Inviter.PeerID(), invite.Places, invite.Secret) })
	case "hold", "release":
		return nil, n.obeyAtGate(cmd)
	}
	return n.obeyForContact(cmd)
}

func (n *node) obeyAtGate(cmd command) error {
	gate := n.gates[cmd.Direction]
	if gate == nil {
		return fmt.Errorf("the direction %q is not in or out", cmd.Direction)
	}
	if cmd.Do == "release" {
		return gate.release(cmd.Order)
	}
	gate.kind, gate.toHold = cmd.Kind, cmd.Count
	return nil
}

func (n *node) obeyForContact(cmd command) (any, error) {
	id, _ := peer.Decode(cmd.Peer)
	c := n.contacts[id]
	if c == nil {
		return nil, fmt.Errorf("%s: %q is not a contact", cmd.Do, cmd.Peer)
	}
	switch cmd.Do {
	case "dial":
		addresses := c.card.Addresses
		return nil, n.unlocked(func() error { return n.dial(id, addresses, nil) })
	case "hang_up":
		c.link = nil
		return nil, n.host.Network().ClosePeer(id)
	case "send":
		return n.send(c, maep.Event, cmd.plaintext), nil
	case "call":
		cmd.JSONRPC = "2.0"
		return n.send(c, maep.Request, cmd.plaintext), nil
	case "rotate_prekey":
		clear(n.prekeys.Signed)
		n.rotatePrekey()
		return n.send(c, maep.KeyUpdate, plaintext{Card: n.card(false)}), nil
	case "forget_sessions":
		c.forgetSessions()
		return nil, nil
	}
	return nil, fmt.Errorf("there is no command %q", cmd.Do)
}

// unlocked lets frames and hellos be dealt with while a command waits for the network.
func (n *node) unlocked(wait func() error) error {
	n.Unlock()
	defer n.Lock()
	return wait()
}
