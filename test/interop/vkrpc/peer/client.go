package main

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"log"
	"sync"
	"sync/atomic"
	"time"

	"github.com/VKCOM/tl/pkg/rpc"
)

type client struct {
	rpc              rpc.Client
	network, address string
	cancels          sync.Map // A call's name gives its context.CancelFunc.
	answered         atomic.Int64
}

func connect(c command) role {
	options := []rpc.ClientOptionsFunc{
		rpc.ClientWithCryptoKey(c.Key),
		rpc.ClientWithForceEncryption(c.Encrypt),
		rpc.ClientWithProtocolVersion(c.Version),
		rpc.ClientWithLogf(log.Printf),
	}
	if c.Network == "udp4" {
		options = append(options, rpc.ClientWithExperimentalLocalUDPAddress(c.LocalAddress))
	}
	return &client{rpc: rpc.NewClient(options...), network: c.Network, address: c.Address}
}

func (cl *client) run(c command) (any, error) {
	switch c.Op {
	case "call":
		return cl.call(c), nil
	case "load":
		return cl.load(c), nil
	case "answered":
		return cl.answered.Load(), nil
	case "cancel":
		cancel, found := cl.cancels.Load(c.Name)
		if !found {
			return nil, fmt.Errorf("nothing is named %q", c.Name)
		}
		cancel.(context.CancelFunc)()
		return true, nil
	case "close":
		return true, cl.rpc.Close()
	}
	return nil, fmt.Errorf("a client has no command %q", c.Op)
}

func (cl *client) contextFor(c command) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(context.Background())
	cl.cancels.Store(c.Name, cancel)
	return ctx, cancel
}

func (cl *client) call(c command) map[string]any {
	ctx, cancel := cl.contextFor(c)
	defer cancel()
	request := cl.rpc.GetRequest()
	request.Body = append(request.Body, c.Body...)
	request.ActorID = c.Actor
	request.BodyFormatTL2 = c.TL2
	request.DoNotCreateLocalCancellationContext = c.ServerTimer
	request.Extra.SetCustomTimeoutMs(c.TimeoutMs)
	if c.Extras {
		request.Extra.SetReturnBinlogPos(true)
		request.Extra.SetReturnQueryStats(true)
		request.Extra.SetRequesterId(42)
		request.Extra.SetStringForwardKeys([]string{"a", "ключ"})
		request.Extra.SetExecutionContext("interop")
	}
	response, err := cl.rpc.Do(ctx, cl.network, cl.address, request)
	defer cl.rpc.PutResponse(response)
	if err != nil {
		return outcomeOf(err)
	}
	extra := &response.Extra
	return map[string]any{
		"body":  bytes.Clone(response.Body),
		"extra": map[string]any{"binlogPos": extra.BinlogPos, "binlogTime": extra.BinlogTime, "stats": extra.Stats},
	}
}

func outcomeOf(err error) map[string]any {
	var remote *rpc.Error
	switch {
	case errors.As(err, &remote):
		return map[string]any{"error": "remote", "code": remote.Code, "text": remote.Description}
	case errors.Is(err, context.DeadlineExceeded):
		return map[string]any{"error": "timeout"}
	case errors.Is(err, context.Canceled):
		return map[string]any{"error": "canceled"}
	}
	return map[string]any{"error": "connection", "text": err.Error()}
}

// Keeps InFlight echoes going for Seconds, or until canceled. Every reply is compared with its request.
// A caller stops at its first failure.
func (cl *client) load(c command) map[string]any {
	ctx, cancel := cl.contextFor(c)
	defer cancel()
	var stop atomic.Bool
	context.AfterFunc(ctx, func() { stop.Store(true) })
	defer time.AfterFunc(time.Duration(c.Seconds*float64(time.Second)), cancel).Stop()

	var callers sync.WaitGroup
	var next atomic.Uint32
	failures := make(chan string, c.InFlight)
	began, before := time.Now(), cl.answered.Load()
	for range c.InFlight {
		callers.Add(1)
		go func() {
			defer callers.Done()
			body := bytes.Clone(c.Body)
			for !stop.Load() {
				binary.LittleEndian.PutUint32(body[4:], next.Add(1))
				if err := cl.echo(body); err != nil {
					failures <- err.Error()
					return
				}
				cl.answered.Add(1)
			}
		}()
	}
	callers.Wait()
	close(failures)
	texts := []string{}
	for text := range failures {
		texts = append(texts, text)
	}
	return map[string]any{"calls": cl.answered.Load() - before, "seconds": time.Since(began).Seconds(), "failures": texts}
}

func (cl *client) echo(body []byte) error {
	request := cl.rpc.GetRequest()
	request.Body = append(request.Body, body...)
	response, err := cl.rpc.Do(context.Background(), cl.network, cl.address, request)
	defer cl.rpc.PutResponse(response)
	if err == nil && !bytes.Equal(response.Body, body) {
		return errors.New("the reply is not the request")
	}
	return err
}
