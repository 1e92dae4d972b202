// Package maep holds the formats and the cryptography of MAEP v2, and does no networking.
// It is written from docs/protocol.md and proto/, to show that those are enough.
package maep

import (
	"bytes"
	"encoding/base64"
	"io"
	"strconv"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
)

const (
	maxDepth          = 64
	maxUnwrappedDepth = 32
	maxInteger        = 1<<53 - 1
)

// JSON is the text of one value.
type JSON = jsontext.Value

// Bytes is base64url in JSON, with no padding and with unused bits zero.
type Bytes []byte

var b64 = base64.RawURLEncoding.Strict()

func (b Bytes) MarshalText() ([]byte, error) { return b64.AppendEncode(nil, b), nil }

func (b *Bytes) UnmarshalText(text []byte) (err error) {
	*b, err = b64.AppendDecode(nil, text)
	return err
}

// Time writes a time as the protocol compares it: to the millisecond.
func Time(t time.Time) string { return t.UTC().Format("2006-01-02T15:04:05.000Z") }

func checkProfile(text []byte, depth int) error {
	// The library refuses bad syntax, bad UTF-8, lone surrogates and repeated keys.
	if !JSON(text).IsValid() {
		return Fail(InvalidJSON, "The text is not one valid JSON value.")
	}
	decoder := jsontext.NewDecoder(bytes.NewReader(text))
	for {
		token, err := decoder.ReadToken()
		switch {
		case err == io.EOF:
			return nil
		case err != nil:
			return err
		case token.Kind() == 'n':
			return Fail(InvalidJSON, "The text has a null.")
		case token.Kind() == '0' && !isPlainInteger(token.String()):
			return Fail(InvalidJSON, "A number is not a plain integer.")
		case decoder.StackDepth() > depth:
			return Fail(InvalidJSON, "The text is nested too deeply.")
		}
	}
}

func isPlainInteger(text string) bool {
	n, err := strconv.ParseInt(text, 10, 64)
	return err == nil && text != "-0" && -maxInteger <= n && n <= maxInteger
}

// Decode reads text that must be within the JSON profile. Unknown fields are ignored.
func Decode(text []byte, into any) error {
	if err := checkProfile(text, maxDepth); err != nil {
		return err
	}
	if err := json.Unmarshal(text, into); err != nil {
		return Fail(InvalidParams, "%v", err)
	}
	return nil
}

// Canonical gives the RFC 8785 form of one of this program's own values, or of JSON that has been checked.
func Canonical(value any) JSON {
	text := JSON(must(json.Marshal(value)))
	if err := text.Canonicalize(); err != nil {
		panic(err)
	}
	return text
}

// without drops members from an object. It works on the text, because signatures cover unknown fields too.
func without(object JSON, names ...string) JSON {
	var members map[string]JSON
	if json.Unmarshal(object, &members) != nil {
		return object
	}
	for _, name := range names {
		delete(members, name)
	}
	return Canonical(members)
}

func wrappedText(value JSON) (text string, isWrapped bool) {
	var members map[string]JSON
	if json.Unmarshal(value, &members) != nil || len(members) != 1 || members["$json"].Kind() != '"' {
		return "", false
	}
	err := json.Unmarshal(members["$json"], &text)
	return text, err == nil
}

// Wrap brings any application value within the profile. An absent one stays absent.
func Wrap(value JSON) JSON {
	if value == nil {
		return nil
	}
	if _, looksWrapped := wrappedText(value); !looksWrapped && checkProfile(value, maxUnwrappedDepth) == nil {
		return value
	}
	return Canonical(map[string]string{"$json": string(value)})
}

// Unwrap undoes Wrap.
func Unwrap(value JSON) (JSON, error) {
	text, isWrapped := wrappedText(value)
	if !isWrapped {
		return value, nil
	}
	if !JSON(text).IsValid() {
		return nil, Fail(InvalidParams, "The text in $json is not JSON.")
	}
	return JSON(text), nil
}

// must is for calls that only a mistake in this program can make fail.
func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}
