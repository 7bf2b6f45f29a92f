package redis

import "encoding/binary"

// A script takes a nested argument as MessagePack, which Redis decodes into Lua tables. A message is written
// depth first: a table or a list is whole before the next member of the one that it is in.

// The first bytes of MessagePack's forms. A short text's length, or a small number, is in that byte itself.
const (
	packShortText = 0xa0
	packFalse     = 0xc2
	packTrue      = 0xc3
	packInt64     = 0xd3
	packText      = 0xdb
	packList      = 0xdc
	packTable     = 0xde
)

// message is a table that is being written.
type message struct{ bytes []byte }

// value is the place for the next value of a message.
type value struct{ m *message }

// list has its number of items at an offset in its message.
type list struct {
	m       *message
	countAt int
}

// table is a list whose items have names.
type table struct{ list list }

// start returns the message's own table.
func (m *message) start() table {
	const usualSize = 768
	m.bytes = make([]byte, 0, usualSize)
	return value{m}.table()
}

func (v value) list() list   { return v.open(packList) }
func (v value) table() table { return table{v.open(packTable)} }

func (v value) open(form byte) list {
	v.m.bytes = append(v.m.bytes, form, 0, 0)
	return list{m: v.m, countAt: len(v.m.bytes) - 2}
}

func (l list) add() value {
	count := l.m.bytes[l.countAt:]
	binary.BigEndian.PutUint16(count, binary.BigEndian.Uint16(count)+1)
	return value{l.m}
}

func (t table) set(name string) value {
	v := t.list.add()
	v.text(name)
	return v
}

func (v value) text(s string) {
	v.textLength(len(s))
	v.m.bytes = append(v.m.bytes, s...)
}

func (v value) bytes(b []byte) {
	v.textLength(len(b))
	v.m.bytes = append(v.m.bytes, b...)
}

// nested writes a text that is a message of its own, which a script can decode when it chooses.
func (v value) nested(write func(table)) {
	v.m.bytes = append(v.m.bytes, packText, 0, 0, 0, 0)
	start := len(v.m.bytes)
	write(v.table())
	binary.BigEndian.PutUint32(v.m.bytes[start-4:], uint32(len(v.m.bytes)-start))
}

func (v value) textLength(n int) {
	if n < 32 {
		v.m.bytes = append(v.m.bytes, packShortText|byte(n))
	} else {
		v.m.bytes = binary.BigEndian.AppendUint32(append(v.m.bytes, packText), uint32(n))
	}
}

func (v value) number(n int64) {
	if -32 <= n && n < 128 {
		v.m.bytes = append(v.m.bytes, byte(n))
	} else {
		v.m.bytes = binary.BigEndian.AppendUint64(append(v.m.bytes, packInt64), uint64(n))
	}
}

func (v value) flag(set bool) {
	if set {
		v.m.bytes = append(v.m.bytes, packTrue)
	} else {
		v.m.bytes = append(v.m.bytes, packFalse)
	}
}
