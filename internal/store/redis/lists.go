package redis

import "slices"

// list is numbers and texts, for a script to read into a table with lists.lua.
type list struct{ format, values []byte }

// add appends values, each of which is an int64, or a string with no NUL.
func (l *list) add(values ...any) {
	for _, value := range values {
		if n, isNumber := value.(int64); isNumber {
			l.format, l.values = append(l.format, 'd'), packDoubles(l.values, n)
		} else {
			l.format, l.values = append(l.format, 's'), append(l.values, value.(string)+"\x00"...)
		}
	}
}

// pack returns the list's format for struct.unpack, a NUL and its values.
func (l list) pack() string { return ">" + string(l.format) + "\x00" + string(l.values) }

// packLists leaves out the empty lists at the end, which a script then has as nil.
func packLists(lists ...list) (packed string) {
	for _, l := range slices.Backward(lists) {
		if len(l.format) > 0 || packed != "" {
			packed = l.pack() + packed
		}
	}
	return packed
}
