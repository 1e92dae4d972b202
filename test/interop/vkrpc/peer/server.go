package main

import (
	"context"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"log"
	"sync/atomic"

	"github.com/VKCOM/tl/pkg/rpc"
)

// The first word of a request. ../service.js says what each does.
const (
	tagEcho = 0x7e570001 + iota
	tagFail
	tagHold
	tagStall
	tagPoll
	tagDescribe
)

type server struct {
	rpc                        *rpc.Server
	released                   chan struct{}
	holding, polling, canceled atomic.Int64
}

func serve(c command) (role, any, error) {
	s := &server{released: make(chan struct{})}
	s.rpc = rpc.NewServer(
		rpc.ServerWithSyncHandler(s.handleAtOnce),
		rpc.ServerWithHandler(s.handleInWorker),
		rpc.ServerWithCryptoKeys([]string{c.Key}),
		rpc.ServerWithForceEncryption(c.Encrypt),
		rpc.ServerWithVersion("interop"),
		rpc.ServerWithLogf(log.Printf),
	)
	report := func(err error) {
		if err != nil {
			log.Fatal(err)
		}
	}
	if c.Network == "udp4" {
		socket, err := rpc.ListenUDP(c.Network, c.Address)
		if err != nil {
			return nil, nil, err
		}
		go func() { report(s.rpc.ServeUDP(socket)) }()
		return s, socket.LocalAddr().String(), nil
	}
	listener, err := rpc.Listen(c.Network, c.Address, false)
	if err != nil {
		return nil, nil, err
	}
	go func() { report(s.rpc.Serve(listener)) }()
	return s, listener.Addr().String(), nil
}

func (s *server) run(c command) (any, error) {
	switch c.Op {
	case "state":
		return map[string]int64{"holding": s.holding.Load(), "polling": s.polling.Load(), "canceled": s.canceled.Load()}, nil
	case "release":
		close(s.released)
		return true, nil
	case "shutdown":
		s.rpc.Shutdown()
		return true, nil
	case "closed":
		if err := s.rpc.CloseWait(context.Background()); err != nil {
			return nil, err
		}
		return true, s.rpc.Close()
	}
	return nil, fmt.Errorf("a server has no command %q", c.Op)
}

// Runs on the connection's own goroutine, which is the package's fastest path and the only one for long polls.
func (s *server) handleAtOnce(_ context.Context, call *rpc.HandlerContext) error {
	switch call.RequestTag() {
	case tagEcho:
		call.Response = append(call.Response, call.Request...)
		return nil
	case tagPoll:
		_, err := call.StartLongpoll(s)
		if err == nil {
			s.polling.Add(1)
		}
		return err
	}
	return rpc.ErrNoHandler
}

func (s *server) handleInWorker(ctx context.Context, call *rpc.HandlerContext) error {
	switch call.RequestTag() {
	case tagFail:
		return rpc.NewError(int32(binary.LittleEndian.Uint32(call.Request[4:])), string(call.Request[8:]))
	case tagHold:
		s.holding.Add(1)
		defer s.holding.Add(-1)
		<-s.released
		call.Response = append(call.Response, call.Request...)
		return nil
	case tagStall:
		<-ctx.Done()
		return ctx.Err()
	case tagDescribe:
		return describe(call)
	}
	return rpc.ErrNoHandler
}

func describe(call *rpc.HandlerContext) error {
	extra := &call.RequestExtra
	text, err := json.Marshal(map[string]any{
		"version":          call.ProtocolVersion(),
		"actor":            call.ActorID(),
		"tl2":              call.BodyFormatTL2(),
		"timeoutMs":        extra.CustomTimeoutMs,
		"requester":        extra.RequesterId,
		"forwardKeys":      append([]string{}, extra.StringForwardKeys...),
		"executionContext": extra.ExecutionContext,
	})
	for len(text)%4 != 0 { // Version 0 carries only multiples of four.
		text = append(text, ' ')
	}
	call.ResponseExtra.SetBinlogPos(77)
	call.ResponseExtra.SetBinlogTime(88)
	call.ResponseExtra.SetStats(map[string]string{"rows": "3"})
	call.Response = append(binary.LittleEndian.AppendUint32(call.Response, tagDescribe), text...)
	return err
}

func (s *server) CancelLongpoll(rpc.LongpollHandle) {
	s.polling.Add(-1)
	s.canceled.Add(1)
}

func (s *server) WriteEmptyResponse(_ rpc.LongpollHandle, call *rpc.HandlerContext) error {
	s.polling.Add(-1)
	call.Response = binary.LittleEndian.AppendUint32(call.Response, tagPoll)
	return nil
}
