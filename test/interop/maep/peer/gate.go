package main

import (
	"fmt"

	"maepd/interop/peer/maep"
)

// gate holds frames back on command: outgoing ones after they are sealed, and incoming ones before they are opened.
type gate struct {
	direction string
	kind      string
	toHold    int
	held      []func()
}

// pass reports a frame, and calls `onward` now or each time that the frame is released.
func (g *gate) pass(e *maep.Envelope, onward func()) {
	frame := object{
		"direction": g.direction, "kind": e.Kind, "msg_id": e.MsgID, "session_id": e.SessionID,
		"header": e.Header, "prekey": e.Handshake, "signed": e.Sig != nil,
	}
	if g.toHold == 0 || e.Kind != g.kind {
		report("frame", frame)
		onward()
		return
	}
	frame["index"] = len(g.held)
	g.toHold, g.held = g.toHold-1, append(g.held, onward)
	report("held", frame)
}

// release lets held frames go in the given order. To name one twice is to replay it.
func (g *gate) release(order []int) error {
	for _, index := range order {
		if index < 0 || index >= len(g.held) {
			return fmt.Errorf("no frame %d has been held", index)
		}
		g.held[index]()
	}
	return nil
}
