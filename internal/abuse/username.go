package abuse

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
)

// maxLoginBody is how much of a body is searched for a username.
const maxLoginBody = 16 << 10

// UsernameSource says where a login names its user. The zero value finds none.
type UsernameSource struct{ format, field string }

// ParseUsernameSource reads json:<field>, form:<field>, basic, or nothing.
func ParseUsernameSource(text string) (UsernameSource, error) {
	format, field, _ := strings.Cut(text, ":")
	if text != "" && text != "basic" && (format != "json" && format != "form" || field == "") {
		return UsernameSource{}, fmt.Errorf("username must be json:<field>, form:<field> or basic, not %q", text)
	}
	return UsernameSource{format, field}, nil
}

// Read returns the user that a login names, folded, and leaves its body as it was.
// It returns "" if that is in any doubt, so that no user is blamed for another.
func (s UsernameSource) Read(r *http.Request) string {
	if s.format == "basic" {
		name, _, _ := r.BasicAuth()
		return FoldUser(name)
	}
	if s.format == "" {
		return ""
	}
	switch body, whole := ReadAhead(r); {
	case !whole:
		return ""
	case s.format == "json":
		return FoldUser(jsonField(body, s.field))
	default:
		return FoldUser(formField(string(body), s.field))
	}
}

// ReadAhead returns a request's body if it is small, and leaves it to be read again.
func ReadAhead(r *http.Request) (body []byte, whole bool) {
	if r.Body == nil || r.ContentLength > maxLoginBody {
		return nil, false
	}
	body, err := io.ReadAll(io.LimitReader(r.Body, maxLoginBody+1))
	r.Body = struct {
		io.Reader
		io.Closer
	}{io.MultiReader(bytes.NewReader(body), r.Body), r.Body}
	return body, err == nil && len(body) <= maxLoginBody
}

func formField(body, field string) string {
	form, err := url.ParseQuery(body)
	var values []string
	for name := range form {
		if strings.EqualFold(name, field) {
			values = append(values, form[name]...)
		}
	}
	if err != nil || len(values) != 1 {
		return ""
	}
	return values[0]
}

// jsonField follows a path with dots. Some parsers ignore the case of a name, so it does too.
func jsonField(body []byte, path string) (text string) {
	for field := range strings.SplitSeq(path, ".") {
		var found []json.RawMessage
		dec := json.NewDecoder(bytes.NewReader(body))
		if open, _ := dec.Token(); open != json.Delim('{') || !json.Valid(body) {
			return ""
		}
		for dec.More() {
			var value json.RawMessage
			if name, _ := dec.Token(); dec.Decode(&value) == nil && strings.EqualFold(fmt.Sprint(name), field) {
				found = append(found, value)
			}
		}
		if len(found) != 1 {
			return ""
		}
		body = found[0]
	}
	_ = json.Unmarshal(body, &text) // what is not a string names nobody
	return text
}
