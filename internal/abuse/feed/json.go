package feed

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"
)

// maxDepth bounds how deep a feed's JSON can be.
const maxDepth = 16

// readJSON takes each string that is in a bare array, or under a name for addresses. A feed's
// other members can hold addresses too, such as that of whoever reported one.
func (l *List) readJSON(text string) error {
	d := json.NewDecoder(strings.NewReader(text))
	for d.More() {
		if err := l.readValue(d, true, 0); err != nil {
			if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
				err = errors.New("the JSON is cut short")
			}
			return fmt.Errorf("line %d: %w", 1+strings.Count(text[:d.InputOffset()], "\n"), err)
		}
	}
	return nil
}

func (l *List) readValue(d *json.Decoder, isAddress bool, depth int) error {
	token, err := d.Token()
	if text, ok := token.(string); ok && isAddress {
		return l.add(text)
	}
	if _, opens := token.(json.Delim); !opens {
		return err
	}
	if depth == maxDepth {
		return errors.New("the JSON is nested too deeply")
	}
	for d.More() {
		if token == json.Delim('{') {
			name, err := d.Token()
			if err != nil {
				return err
			}
			isAddress = isAddressName(fmt.Sprint(name))
		}
		if err := l.readValue(d, isAddress, depth+1); err != nil {
			return err
		}
	}
	_, err = d.Token()
	return err
}
