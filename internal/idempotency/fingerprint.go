package idempotency

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"io"
	"maps"
	"mime"
	"mime/multipart"
	"net/url"
	"slices"
	"strings"
)

// maxFields bounds the JSON members, form fields or parts that are held for
// sorting. A body with more is compared as bytes.
const maxFields = 1 << 16

// usualTextLength is room for what most digests are made of.
const usualTextLength = 256

// Fingerprint tells whether two requests ask for the same thing.
type Fingerprint struct {
	_ struct{} `cbor:",toarray"`
	// Target covers the method, host, path and query.
	Target Digest
	// Content covers the media type, encoding and body.
	Content Digest
}

// Digest is a part of a fingerprint.
type Digest = [sha256.Size]byte

// Request is what a fingerprint covers.
type Request struct {
	Method, Host, URI            string
	ContentType, ContentEncoding string
	Body                         []byte
}

// Fingerprint returns the fingerprint of r.
//
// A retry that is serialized anew must match, so JSON, forms and multipart are
// compared by meaning. Wherever upstreams could disagree on that meaning the
// bytes are compared instead: the worst result is then a refusal, never the
// replay of another request's response.
func (r Request) Fingerprint() Fingerprint {
	return Fingerprint{Target: r.target(), Content: r.content()}
}

func (r Request) target() Digest {
	text := make([]byte, 0, usualTextLength)
	text = appendText(text, r.Method)
	text = appendText(text, strings.ToLower(r.Host))
	text = appendText(text, r.URI)
	return sha256.Sum256(text)
}

func (r Request) content() Digest {
	kind, body, ok := r.canonical()
	if !ok {
		kind, body = "bytes "+r.ContentType, r.Body
	}
	bodyDigest := sha256.Sum256(body)
	text := make([]byte, 0, usualTextLength)
	text = appendText(text, kind)
	text = appendText(text, r.ContentEncoding)
	text = append(text, bodyDigest[:]...)
	return sha256.Sum256(text)
}

// canonical returns r's media type and body in a form that is the same for all
// requests of the same meaning.
func (r Request) canonical() (kind string, body []byte, ok bool) {
	mediaType, params, err := mime.ParseMediaType(r.ContentType)
	if err != nil || r.ContentEncoding != "" {
		return "", nil, false
	}
	if strings.EqualFold(params["charset"], "utf-8") {
		delete(params, "charset")
	}
	switch {
	case mediaType == "application/json" || strings.HasSuffix(mediaType, "+json"):
		body, ok = canonicalJSON(r.Body)
	case mediaType == "application/x-www-form-urlencoded":
		body, ok = canonicalForm(string(r.Body))
	case strings.HasPrefix(mediaType, "multipart/"):
		body, ok = canonicalMultipart(r.Body, params["boundary"])
		delete(params, "boundary")
	default:
		body, ok = r.Body, true
	}
	kind = "parsed " + mediaType
	for _, name := range slices.Sorted(maps.Keys(params)) {
		kind += ";" + name + "=" + url.QueryEscape(params[name])
	}
	return kind, body, ok
}

type formField struct {
	name, value string
	hasValue    bool
}

// root is a field's name up to its first bracket.
func (f formField) root() string {
	root, _, _ := strings.Cut(f.name, "[")
	return root
}

// canonicalForm sorts a form's fields. Fields of one name keep their order, and
// so do all under a root that has a list, as in items[][id]=1&items[][n]=2.
func canonicalForm(body string) ([]byte, bool) {
	// Some servers take a semicolon for a separator, and others for text.
	if strings.Contains(body, ";") || strings.Count(body, "&") >= maxFields {
		return nil, false
	}
	var fields []formField
	lists := make(map[string]bool)
	for pair := range strings.FieldsFuncSeq(body, func(r rune) bool { return r == '&' }) {
		rawName, rawValue, hasValue := strings.Cut(pair, "=")
		name, nameErr := url.QueryUnescape(rawName)
		value, valueErr := url.QueryUnescape(rawValue)
		if nameErr != nil || valueErr != nil {
			return nil, false
		}
		field := formField{name: name, value: value, hasValue: hasValue}
		if strings.Contains(name, "[]") || name == field.root() {
			lists[field.root()] = true
		}
		fields = append(fields, field)
	}
	sortKey := func(f formField) string {
		if lists[f.root()] {
			return f.root()
		}
		return f.name
	}
	slices.SortStableFunc(fields, func(a, b formField) int { return strings.Compare(sortKey(a), sortKey(b)) })

	out := make([]byte, 0, len(body)+2*len(fields))
	for _, f := range fields {
		out = appendText(out, f.name)
		if f.hasValue {
			out = appendText(append(out, '='), f.value)
		} else {
			out = append(out, '&')
		}
	}
	return out, true
}

// canonicalMultipart lists a digest of each part's headers and content, in order.
func canonicalMultipart(body []byte, boundary string) ([]byte, bool) {
	// Text outside the parts is compared too, and the reader takes some bodies
	// that were cut short for whole.
	if !bytes.HasPrefix(bytes.TrimLeft(body, "\r\n"), []byte("--"+boundary)) ||
		!bytes.HasSuffix(bytes.TrimRight(body, "\r\n"), []byte("--"+boundary+"--")) ||
		bytes.Count(body, []byte("--"+boundary+"--")) != 1 {
		return nil, false
	}
	var out []byte
	parts := multipart.NewReader(bytes.NewReader(body), boundary)
	for range maxFields {
		part, err := parts.NextRawPart()
		if err != nil {
			// The reader wraps io.EOF when the body ends too soon.
			return out, errors.Is(err, io.EOF) && errors.Unwrap(err) == nil
		}
		var header []byte
		for _, name := range slices.Sorted(maps.Keys(part.Header)) {
			for _, value := range part.Header[name] {
				header = appendText(appendText(header, name), value)
			}
		}
		digest := sha256.New()
		digest.Write(appendText(nil, header))
		if _, err := io.Copy(digest, part); err != nil {
			return nil, false
		}
		out = digest.Sum(out)
	}
	return nil, false
}
