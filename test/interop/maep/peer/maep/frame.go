package maep

import (
	"encoding/binary"
	"io"
)

const maxFrameSize = 1 << 20

func Frame(content []byte) []byte {
	return append(binary.BigEndian.AppendUint32(nil, uint32(len(content))), content...)
}

func ReadFrame(stream io.Reader) ([]byte, error) {
	var length uint32
	if err := binary.Read(stream, binary.BigEndian, &length); err != nil {
		return nil, err
	}
	if length > maxFrameSize {
		return nil, Fail(PayloadTooLarge, "A frame has %d bytes.", length)
	}
	content := make([]byte, length)
	_, err := io.ReadFull(stream, content)
	return content, err
}
