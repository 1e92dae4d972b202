package maep

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"slices"
	"strings"
)

const (
	tokenPrefix = "maep1_"
	SecretSize  = 16
	secretAt    = 32
	expiryAt    = secretAt + SecretSize
	placesAt    = expiryAt + 5
	checkSize   = 6
)

type Invite struct {
	Inviter   PublicKey
	Secret    Bytes
	ExpirySec uint64
	Places    []string
}

func (i Invite) Token() string {
	expiry := binary.BigEndian.AppendUint64(nil, i.ExpirySec)[3:]
	content := slices.Concat([]byte(i.Inviter), i.Secret, expiry, []byte(strings.Join(i.Places, " ")))
	return tokenPrefix + b64.EncodeToString(append(content, tokenCheck(content)...))
}

func ReadToken(token string) (Invite, error) {
	encoded, hasPrefix := strings.CutPrefix(token, tokenPrefix)
	decoded, err := b64.DecodeString(encoded)
	end := len(decoded) - checkSize
	if !hasPrefix || err != nil || end < placesAt || !bytes.Equal(decoded[end:], tokenCheck(decoded[:end])) {
		return Invite{}, Fail(InviteInvalid, "The token is damaged.")
	}
	return Invite{
		Inviter:   decoded[:secretAt],
		Secret:    decoded[secretAt:expiryAt],
		ExpirySec: binary.BigEndian.Uint64(append(make([]byte, 3), decoded[expiryAt:placesAt]...)),
		Places:    strings.Fields(string(decoded[placesAt:end])),
	}, nil
}

func tokenCheck(content []byte) []byte {
	hash := sha256.Sum256(append([]byte(tokenPrefix), content...))
	return hash[:checkSize]
}
