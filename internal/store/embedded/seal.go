package embedded

import (
	"encoding/binary"
	"hash/crc32"

	"github.com/cespare/xxhash/v2"
)

// sealKey holds the seal, in metaBucket. It sorts first there, so a page that loses its last
// entries does not lose the seal alone.
const sealKey = "check"

// digest is the sum of a hash of each record. A sum can follow a change without reading the rest.
type digest uint64

func digestOf(in bucket, key, value []byte) digest {
	var parts [24]byte
	binary.BigEndian.PutUint64(parts[:], xxhash.Sum64String(string(in)))
	binary.BigEndian.PutUint64(parts[8:], xxhash.Sum64(key))
	binary.BigEndian.PutUint64(parts[16:], xxhash.Sum64(value))
	return digest(xxhash.Sum64(parts[:]))
}

func digestOfSequence(in bucket, sequence uint64) digest {
	if sequence == 0 { // with which a bucket is made
		return 0
	}
	return digestOf(in, []byte(sequenceKey), binary.BigEndian.AppendUint64(nil, sequence))
}

// seal is what each transaction notes of the file, for the next start to check.
type seal struct {
	// store is random, and tells this store's log from another's.
	store uint64
	// tx is the transaction's number. A file with a higher number has since been written to by a
	// release that keeps no seal.
	tx uint64
	// digest covers every record but the seal.
	digest digest
}

const sealSize = 8 + 8 + 8 + 4

func (s seal) encode() []byte {
	b := binary.BigEndian.AppendUint64(make([]byte, 0, sealSize), s.store)
	b = binary.BigEndian.AppendUint64(b, s.tx)
	b = binary.BigEndian.AppendUint64(b, uint64(s.digest))
	return binary.BigEndian.AppendUint32(b, crc32.Checksum(b, castagnoli))
}

func decodeSeal(b []byte) (s seal, whole bool) {
	if len(b) != sealSize || crc32.Checksum(b[:sealSize-4], castagnoli) != binary.BigEndian.Uint32(b[sealSize-4:]) {
		return s, false
	}
	return seal{
		store:  binary.BigEndian.Uint64(b),
		tx:     binary.BigEndian.Uint64(b[8:]),
		digest: digest(binary.BigEndian.Uint64(b[16:])),
	}, true
}
