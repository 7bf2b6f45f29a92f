// Package charset reads text as editors, spreadsheets and shells save it.
package charset

import (
	"bytes"
	"errors"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// Decode returns a file's text as UTF-8, with no byte-order mark and with \n for each
// line end. guessed is set if it is in no Unicode encoding, and was read as Windows-1252.
func Decode(data []byte) (text string, guessed bool, err error) {
	var from encoding.Encoding
	switch start := string(data[:min(len(data), 4)]); {
	case start == "\xff\xfe\x00\x00" || start == "\x00\x00\xfe\xff":
		from = utf32.UTF32(utf32.LittleEndian, utf32.ExpectBOM)
	case strings.HasPrefix(start, "\xff\xfe"), strings.HasPrefix(start, "\xfe\xff"), len(start) > 1 && start[1] == 0:
		from = unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)
	case strings.HasPrefix(start, "\x00"):
		from = unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	case !utf8.Valid(data):
		from, guessed = charmap.Windows1252, true
	}
	if from != nil {
		data, err = from.NewDecoder().Bytes(data)
	}
	if err != nil || bytes.IndexByte(data, 0) >= 0 {
		return "", false, errors.New("this is not a text file")
	}
	text = strings.TrimSuffix(strings.TrimLeft(string(data), "\ufeff"), "\x1a")
	return strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n").Replace(text), guessed, nil
}
