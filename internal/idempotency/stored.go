package idempotency

import (
	"cmp"
	"encoding/binary"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account/share"
	"github.com/caddy-tollgate/tollgate/internal/idempotency/room"
)

// noteOwner has the claim's record say whose it is, unless its account does.
func (c *Claim) noteOwner() {
	if c.Owner != c.Operation.Account {
		c.Operation.Owner = c.Owner
	}
}

// Counted returns what the store's room counts of a record, given its encoded operation and the length of its response.
func Counted(operation []byte, responseLength int, expires time.Time) room.Record {
	account, owner := ownersOf(operation)
	// Earlier releases did not note the address of a caller who has no account.
	owner = cmp.Or(owner, account, share.OfAddress("unknown"))
	return room.Record{Owner: owner, Account: account, Length: len(operation) + responseLength, Expires: expires}
}

// CBOR's major types of byte strings and of arrays.
const (
	cborBytes = 2 << 5
	cborArray = 4 << 5
)

// ownersOf returns the Account and the Owner of an encoded Operation, and stops at any damage. The embedded
// store reads them from every record as it starts, which would take ten times as long with the library.
func ownersOf(b []byte) (account, owner string) {
	const accountKey, ownerKey = 2, 10
	_, members, b := cutHead(b)
	for ; members > 0 && len(b) > 0; members-- {
		key := b[0]
		var text []byte
		text, b = cutValue(b[1:])
		switch key {
		case accountKey:
			account = string(text)
		case ownerKey:
			owner = string(text)
		}
	}
	return account, owner
}

// cutHead reads the head of a CBOR value: its major type, and a number or a length. It returns no rest if
// b is cut short.
func cutHead(b []byte) (major byte, n uint64, rest []byte) {
	if len(b) == 0 {
		return 0, 0, nil
	}
	// The low five bits are the number itself, or from 24 on say how many bytes it takes.
	major = b[0] &^ 31
	n = uint64(b[0] & 31)
	b = b[1:]
	if n < 24 {
		return major, n, b
	}
	width := 1 << (n - 24)
	if width > 8 || len(b) < width {
		return 0, 0, nil
	}
	var padded [8]byte
	copy(padded[8-width:], b)
	return major, binary.BigEndian.Uint64(padded[:]), b[width:]
}

// cutValue passes over a number, a text, or an array of those. It returns the value if that is a text.
func cutValue(b []byte) (text, rest []byte) {
	for left := uint64(1); left > 0 && len(b) > 0; left-- {
		var major byte
		var n uint64
		major, n, b = cutHead(b)
		if major != cborBytes && major != cborArray {
			continue
		}
		if n > uint64(len(b)) {
			return nil, nil
		}
		if major == cborArray {
			left += n
		} else {
			text, b = b[:n], b[n:]
		}
	}
	return text, b
}

// withoutBody returns what is kept of a response that cannot be replayed.
func (resp *Response) withoutBody() *Response {
	return &Response{Status: resp.Status, Omitted: true, Redirect: resp.Redirect}
}

// DropBody returns an encoded Response with only its status left. It reports false
// for a response that has no body, which goes on being replayed, or that is damaged.
func DropBody(response []byte) ([]byte, bool) {
	var resp Response
	if decoding.Unmarshal(response, &resp) != nil || len(resp.Body) == 0 {
		return nil, false
	}
	return resp.withoutBody().Encode(), true
}

// length returns about what a response takes in a store.
func (resp *Response) length() int64 {
	n := len(resp.Body)
	for _, fields := range [][]Field{resp.Header, resp.Trailer} {
		for _, f := range fields {
			n += len(f.Name)
			for _, value := range f.Values {
				n += len(value)
			}
		}
	}
	return int64(n)
}
