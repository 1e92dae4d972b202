// A client or a server made of VK's own RPC package, which the interop cases and the benchmark steer.
//
// Each line of stdin is a command {id, op, ...}, and each is answered by a line {id, result} or {id, failure}.
// Commands run concurrently. The first is "serve" or "connect". The program ends when stdin does.
package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"sync"
)

type command struct {
	ID int
	Op string

	// serve, connect
	Network      string
	Address      string
	LocalAddress string
	Key          string
	Encrypt      bool
	Version      uint32

	// call, cancel, load
	Body        []byte
	Name        string
	TimeoutMs   int32
	ServerTimer bool // Leave the time-out to the server.
	Actor       int64
	TL2         bool
	Extras      bool
	InFlight    int
	Seconds     float64
}

type role interface {
	run(command) (any, error)
}

func start(c command) (role, any, error) {
	switch c.Op {
	case "serve":
		return serve(c)
	case "connect":
		return connect(c), true, nil
	}
	return nil, nil, fmt.Errorf("the first command is serve or connect, not %q", c.Op)
}

func main() {
	input, output := json.NewDecoder(os.Stdin), json.NewEncoder(os.Stdout)
	var writing sync.Mutex
	answer := func(id int, result any, err error) {
		line := map[string]any{"id": id, "result": result}
		if err != nil {
			line["failure"] = err.Error()
		}
		writing.Lock()
		defer writing.Unlock()
		if err := output.Encode(line); err != nil {
			log.Fatal(err)
		}
	}

	var current role
	for {
		var c command
		if err := input.Decode(&c); errors.Is(err, io.EOF) {
			return
		} else if err != nil {
			log.Fatal(err)
		}
		if current == nil {
			started, result, err := start(c)
			current = started
			answer(c.ID, result, err)
			continue
		}
		go func(r role) {
			result, err := r.run(c)
			answer(c.ID, result, err)
		}(current)
	}
}
