// A second implementation of MAEP v2, for tests. It keeps everything in memory and listens on loopback only.
//
//	peer node [-always-sign]   a node, driven by JSON lines on stdin and stdout (see control.go)
//	peer relay                 a stock circuit relay v2, until stdin ends
//	peer vectors FILE          checks this implementation against proto/vectors.json
package main

import (
	"crypto/rand"
	"errors"
	"log"
	"os"
	"slices"
	"sync"

	"github.com/go-json-experiment/json"

	"maepd/interop/peer/maep"
)

func main() {
	if err := run(os.Args[1:]); err != nil {
		log.Fatal(err)
	}
}

func run(args []string) error {
	switch {
	case len(args) >= 1 && args[0] == "node":
		return runNode(slices.Contains(args, "-always-sign"))
	case len(args) == 1 && args[0] == "relay":
		return runRelay()
	case len(args) == 2 && args[0] == "vectors":
		return runVectors(args[1])
	}
	return errors.New("usage: peer node [-always-sign] | peer relay | peer vectors FILE")
}

func runVectors(path string) error {
	file, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	findings, err := maep.CheckVectors(file)
	if err != nil {
		return err
	}
	printLine(findings)
	if len(findings.Differ) > 0 {
		return errors.New("some vectors differ")
	}
	return nil
}

type object = map[string]any

var printing sync.Mutex

func printLine(value any) {
	printing.Lock()
	defer printing.Unlock()
	line, err := json.Marshal(value)
	if err == nil {
		_, err = os.Stdout.Write(append(line, '\n'))
	}
	if err != nil {
		log.Fatal(err)
	}
}

// report tells the driver of something that it did not ask for.
func report(event string, fields object) {
	fields["event"] = event
	printLine(fields)
}

func randomBytes(count int) []byte {
	bytes := make([]byte, count)
	rand.Read(bytes)
	return bytes
}
