package feed

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"regexp"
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
	if token == json.Delim('{') {
		return l.readObject(d, depth)
	}
	for d.More() {
		if err := l.readValue(d, isAddress, depth+1); err != nil {
			return err
		}
	}
	_, err = d.Token()
	return err
}

var rangeName = regexp.MustCompile(`(?i)(cidr|prefix|range|network)$`)

// readObject leaves out a range that stands beside an address, since that is the address's whole network.
func (l *List) readObject(d *json.Decoder, depth int) error {
	var ranges List
	hasAddress := false
	for d.More() {
		token, err := d.Token()
		if err != nil {
			return err
		}
		name, into := fmt.Sprint(token), l
		isAddress := isAddressName(name)
		if isAddress && rangeName.MatchString(name) {
			into = &ranges
		}
		before := len(l.Values)
		if err := into.readValue(d, isAddress, depth+1); err != nil {
			return err
		}
		hasAddress = hasAddress || isAddress && len(l.Values) == before+1
	}
	if !hasAddress {
		l.Values, l.Private = append(l.Values, ranges.Values...), append(l.Private, ranges.Private...)
	}
	_, err := d.Token()
	return err
}
