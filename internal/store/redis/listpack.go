package redis

import (
	"encoding/binary"
	"slices"
	"strconv"
)

// Redis keeps a small hash as a listpack, and walks it from its start for each field that is asked for. So
// HMGET of a month's days takes several times as long as DUMP, which copies the listpack out as it is.
// This file reads such a dump. Whatever it does not know is left to ordinary commands.

const (
	// rdbHashListpack is the first byte of the dump. Redis gives each new layout a new number.
	rdbHashListpack = 16
	// A dump ends with a version and a checksum.
	dumpFooter = 10
	// The first byte of a string's length is one of these if 32 bits follow, or if the string is compressed.
	rdbLength32, rdbCompressed = 0x80, 0xc3
	// maxListpack bounds the memory for one hash.
	maxListpack = 1 << 20

	// A listpack starts with its size and its number of entries, and ends with listpackEnd.
	listpackHeader = 6
	listpackEnd    = 0xff
)

// packedEntry is a name or a value, as a listpack has it: a tag, and then a text or a whole number. Few entries
// are wanted, so each is decoded only when it is asked for.
type packedEntry []byte

// packedField is a field of a hash.
type packedField struct{ name, value packedEntry }

// dumpReader reads one dump after another, in the same memory.
type dumpReader struct {
	dump, inflated []byte
	fields         []packedField
}

// read returns the fields in the dump of a hash, which are valid until the next call. ok is false for
// anything but a whole listpack.
func (r *dumpReader) read(dump string) (fields []packedField, ok bool) {
	if len(dump) <= dumpFooter || dump[0] != rdbHashListpack {
		return nil, false
	}
	r.dump = append(r.dump[:0], dump[1:len(dump)-dumpFooter]...)
	pack, ok := r.unwrap(r.dump)
	if !ok || len(pack) <= listpackHeader || int(binary.LittleEndian.Uint32(pack)) != len(pack) {
		return nil, false
	}
	r.fields = r.fields[:0]
	rest := pack[listpackHeader:]
	for range binary.LittleEndian.Uint16(pack[4:]) / 2 {
		name, afterName := cutEntry(rest)
		value, afterValue := cutEntry(afterName)
		if afterValue == nil {
			return nil, false
		}
		r.fields = append(r.fields, packedField{name: name, value: value})
		rest = afterValue
	}
	return r.fields, len(rest) == 1 && rest[0] == listpackEnd
}

// unwrap returns the bytes of a string as an RDB file has it.
func (r *dumpReader) unwrap(b []byte) (plain []byte, ok bool) {
	if len(b) == 0 || b[0] != rdbCompressed {
		size, rest := cutLength(b)
		return rest, size == len(rest)
	}
	compressedSize, rest := cutLength(b[1:])
	size, rest := cutLength(rest)
	if compressedSize != len(rest) || size < 0 || size > maxListpack {
		return nil, false
	}
	r.inflated = slices.Grow(r.inflated[:0], size)[:size]
	return r.inflated, inflateLZF(r.inflated, rest)
}

// cutLength reads a length as an RDB file has it, or returns -1.
func cutLength(b []byte) (length int, rest []byte) {
	switch {
	case len(b) >= 1 && b[0]>>6 == 0:
		return int(b[0]), b[1:]
	case len(b) >= 2 && b[0]>>6 == 1:
		return int(b[0]&0x3f)<<8 | int(b[1]), b[2:]
	case len(b) >= 5 && b[0] == rdbLength32:
		return int(binary.BigEndian.Uint32(b[1:])), b[5:]
	default:
		return -1, nil
	}
}

// inflateLZF decompresses in, and reports whether that fills out exactly. LZF is a series of literal runs, and
// of references to earlier output.
func inflateLZF(out, in []byte) bool {
	const longReference = 7
	read, written := 0, 0
	for read+1 < len(in) {
		length, low := int(in[read]>>5), int(in[read]&0x1f)
		read++
		if length == 0 {
			n := copy(out[written:], in[read:min(read+low+1, len(in))])
			read, written = read+n, written+n
			continue
		}
		if length == longReference && read+1 < len(in) {
			length += int(in[read])
			read++
		}
		distance, end := (low<<8|int(in[read]))+1, written+length+2
		read++
		if distance > written || end > len(out) {
			return false
		}
		// A reference can overlap what it writes, so it may take several copies.
		for from := written - distance; written < end; {
			written += copy(out[written:end], out[from:written])
		}
	}
	return read == len(in) && written == len(out)
}

// An entry's tag is its first byte. These are the least tag of each kind after the first, which is a number of
// 7 bits. A text's kind is named for the bits of its length.
const (
	tagText6      = 0x80
	tagNumber13   = 0xc0
	tagText12     = 0xe0
	tagText32     = 0xf0
	tagWideNumber = 0xf1
	tagUnknown    = 0xf5
)

// numberWidths has the bytes of the number that follows each tag from tagWideNumber on.
var numberWidths = [...]int{2, 3, 4, 8}

// cutEntry returns a listpack's first entry, and what follows. Both are nil if there is none, or if the entry
// is a text of over 4,095 bytes.
func cutEntry(b []byte) (e packedEntry, rest []byte) {
	if len(b) < 2 {
		return nil, nil
	}
	var size int
	switch tag := b[0]; {
	case tag < tagText6:
		size = 1
	case tag < tagNumber13:
		size = 1 + int(tag&0x3f)
	case tag < tagText12:
		size = 2
	case tag < tagText32:
		size = 2 + (int(tag&0x0f)<<8 | int(b[1]))
	case tag >= tagWideNumber && tag < tagUnknown:
		size = 1 + numberWidths[tag-tagWideNumber]
	default:
		return nil, nil
	}
	// Each entry is followed by its size, at 7 bits a byte.
	end := size + 1
	if size >= 1<<7 {
		end++
	}
	if end > len(b) {
		return nil, nil
	}
	return b[:size], b[end:]
}

// text returns the entry's text, or nil if it is a number.
func (e packedEntry) text() []byte {
	switch tag := e[0]; {
	case tag >= tagText6 && tag < tagNumber13:
		return e[1:]
	case tag >= tagText12 && tag < tagText32:
		return e[2:]
	default:
		return nil
	}
}

// integer returns the entry as a number, or zero if it is none.
func (e packedEntry) integer() int64 {
	switch tag := e[0]; {
	case tag < tagText6:
		return int64(tag)
	case tag >= tagNumber13 && tag < tagText12:
		return signed(uint64(binary.BigEndian.Uint16(e)), 13)
	case tag >= tagWideNumber:
		var digits [8]byte
		width := copy(digits[:], e[1:])
		return signed(binary.LittleEndian.Uint64(digits[:]), 8*width)
	default:
		return integer(string(e.text()))
	}
}

// signed reads the low bits of n as a two's complement.
func signed(n uint64, bits int) int64 { return int64(n<<(64-bits)) >> (64 - bits) }

func (e packedEntry) String() string {
	if text := e.text(); text != nil {
		return string(text)
	}
	return strconv.FormatInt(e.integer(), 10)
}
