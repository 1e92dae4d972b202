package main

import (
	"crypto/ed25519"
	"io"
	"os"
	"time"

	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/pb"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/relay"

	"maepd/interop/peer/maep"
)

// runRelay runs go-libp2p's circuit relay with every setting at its default. It only adds a way to watch it.
func runRelay() error {
	host, err := startHost(maep.NewIdentity(randomBytes(ed25519.SeedSize)))
	if err != nil {
		return err
	}
	if _, err := relay.New(host, relay.WithMetricsTracer(relayWatcher{})); err != nil {
		return err
	}
	limit := relay.DefaultLimit()
	report("ready", object{"address": addressOf(host), "limit_bytes": limit.Data, "limit_sec": limit.Duration.Seconds()})
	_, err = io.Copy(io.Discard, os.Stdin)
	return err
}

type relayWatcher struct{}

func (relayWatcher) ReservationRequestHandled(status pb.Status) {
	report("reservation", object{"status": status.String()})
}

func (relayWatcher) ConnectionRequestHandled(status pb.Status) {
	report("circuit", object{"status": status.String()})
}

func (relayWatcher) BytesTransferred(count int) { report("carried", object{"bytes": count}) }

func (relayWatcher) RelayStatus(bool)               {}
func (relayWatcher) ConnectionOpened()              {}
func (relayWatcher) ConnectionClosed(time.Duration) {}
func (relayWatcher) ReservationAllowed(bool)        {}
func (relayWatcher) ReservationClosed(int)          {}
