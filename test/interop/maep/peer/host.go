package main

import (
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/event"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/sec"
	basichost "github.com/libp2p/go-libp2p/p2p/host/basic"
	"github.com/libp2p/go-libp2p/p2p/host/eventbus"
	"github.com/libp2p/go-libp2p/p2p/host/peerstore/pstoremem"
	"github.com/libp2p/go-libp2p/p2p/muxer/yamux"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	"github.com/libp2p/go-libp2p/p2p/net/upgrader"
	"github.com/libp2p/go-libp2p/p2p/security/noise"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	"github.com/multiformats/go-multiaddr"

	"maepd/interop/peer/maep"
)

// startHost listens on loopback with TCP, Noise and yamux. libp2p.New would compile QUIC and WebRTC in as well.
func startHost(identity maep.Identity) (host.Host, error) {
	key, err := crypto.UnmarshalEd25519PrivateKey(identity.Key)
	if err != nil {
		return nil, err
	}
	network, bus, err := newSwarm(identity, key)
	if err != nil {
		return nil, err
	}
	if err := addTCP(network, key); err != nil {
		return nil, err
	}
	started, err := basichost.NewHost(network, &basichost.HostOpts{EventBus: bus, EnablePing: true})
	if err != nil {
		return nil, err
	}
	if err := network.Listen(multiaddr.StringCast("/ip4/127.0.0.1/tcp/0")); err != nil {
		return nil, err
	}
	started.Start()
	return started, nil
}

func newSwarm(identity maep.Identity, key crypto.PrivKey) (*swarm.Swarm, event.Bus, error) {
	id, bus := identity.Public().PeerID(), eventbus.NewBus()
	peers, err := pstoremem.NewPeerstore()
	if err != nil {
		return nil, nil, err
	}
	if err := peers.AddPrivKey(id, key); err != nil {
		return nil, nil, err
	}
	network, err := swarm.NewSwarm(id, peers, bus)
	return network, bus, err
}

func addTCP(network *swarm.Swarm, key crypto.PrivKey) error {
	muxers := []upgrader.StreamMuxer{{ID: yamux.ID, Muxer: yamux.DefaultTransport}}
	security, err := noise.New(noise.ID, key, muxers)
	if err != nil {
		return err
	}
	upgrade, err := upgrader.New([]sec.SecureTransport{security}, muxers, nil, nil, nil)
	if err != nil {
		return err
	}
	transport, err := tcp.NewTCPTransport(upgrade, nil, nil)
	if err != nil {
		return err
	}
	return network.AddTransport(transport)
}

// placeOf is the address that a host listens on, without its peer id.
func placeOf(h host.Host) string { return h.Network().ListenAddresses()[0].String() }

func addressOf(h host.Host) string { return placeOf(h) + "/p2p/" + h.ID().String() }
