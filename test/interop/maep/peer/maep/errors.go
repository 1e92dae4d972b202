package maep

import (
	"errors"
	"fmt"
)

// Symbol is the `message` of an error object, which is what a peer acts on.
type Symbol string

const (
	Unauthorized        Symbol = "ERR_UNAUTHORIZED"
	PeerIDMismatch      Symbol = "ERR_PEER_ID_MISMATCH"
	MethodNotAllowed    Symbol = "ERR_METHOD_NOT_ALLOWED"
	PayloadTooLarge     Symbol = "ERR_PAYLOAD_TOO_LARGE"
	UnsupportedProtocol Symbol = "ERR_UNSUPPORTED_PROTOCOL"
	InvalidJSON         Symbol = "ERR_INVALID_JSON_PROFILE"
	InvalidCard         Symbol = "ERR_INVALID_CONTACT_CARD"
	SessionNotFound     Symbol = "ERR_SESSION_NOT_FOUND"
	RatchetInvalid      Symbol = "ERR_RATCHET_STATE_INVALID"
	ReplayDetected      Symbol = "ERR_REPLAY_DETECTED"
	PrekeyExhausted     Symbol = "ERR_PREKEY_EXHAUSTED"
	PrekeyInvalid       Symbol = "ERR_PREKEY_INVALID"
	InvalidParams       Symbol = "ERR_INVALID_PARAMS"
	InviteInvalid       Symbol = "ERR_INVITE_INVALID"
)

var codes = map[Symbol]int{
	Unauthorized: -32001, PeerIDMismatch: -32002, MethodNotAllowed: -32004, PayloadTooLarge: -32005,
	UnsupportedProtocol: -32007, InvalidJSON: -32008, InvalidCard: -32009, SessionNotFound: -32010,
	RatchetInvalid: -32011, ReplayDetected: -32012, PrekeyExhausted: -32013, PrekeyInvalid: -32014,
	InviteInvalid: -32040, InvalidParams: -32602,
}

// Error is the protocol's error object.
type Error struct {
	Code    int    `json:"code"`
	Message Symbol `json:"message"`
	Data    JSON   `json:"data,omitzero"`
}

func Fail(symbol Symbol, format string, args ...any) *Error {
	return &Error{codes[symbol], symbol, Canonical(map[string]string{"details": fmt.Sprintf(format, args...)})}
}

// AsError gives any error the form in which it can be sent.
func AsError(err error) *Error {
	if known, ok := errors.AsType[*Error](err); ok {
		return known
	}
	return Fail(InvalidParams, "%v", err)
}

func (e *Error) Error() string { return fmt.Sprintf("%s %s", e.Message, e.Data) }

// BreaksSession says whether this is one of the five errors that a new session heals.
func (e *Error) BreaksSession() bool {
	switch e.Message {
	case SessionNotFound, RatchetInvalid, ReplayDetected, PrekeyExhausted, PrekeyInvalid:
		return true
	}
	return false
}
