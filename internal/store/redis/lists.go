package redis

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

// packLists returns, for each list, its format for struct.unpack, a NUL and its values.
func packLists(lists ...list) (packed string) {
	for _, l := range lists {
		packed += ">" + string(l.format) + "\x00" + string(l.values)
	}
	return packed
}
