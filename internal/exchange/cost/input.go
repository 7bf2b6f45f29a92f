package cost

import (
	"bytes"
	"encoding/json"
	"slices"
)

// smallMedia is the size up to which an image, a sound or a file in base64 is counted as text is.
const smallMedia = 4096

func mediaTokens(size int) int64 { return int64(min(size, smallMedia+size/16)) }

// surveyBody reports whether a body is one JSON object, and estimates its tokens: a token for each byte, since
// no token is shorter, and far fewer for media.
//
// It checks only an outline of the body, in which long strings are empty. They are most of a prompt, and no
// server could take what is inside a string for its end.
func surveyBody(body []byte) (tokens int64, isObject bool) {
	const longString = 256
	tokens = int64(len(body))
	var outline, lastName []byte
	at, copied := 0, 0 // how far the body has been read, and how far it is in the outline
	for {
		next := bytes.IndexByte(body[at:], '"')
		if next < 0 {
			break
		}
		start := at + next
		at = skipString(body, start)
		if at < 0 {
			return 0, false
		}
		text := body[start+1 : at-1]
		if len(text) < longString {
			if bytes.HasPrefix(bytes.TrimLeft(body[at:], " \t\r\n"), []byte(":")) {
				lastName = text
			}
			continue
		}
		outline = append(outline, body[copied:start+1]...)
		copied = at - 1
		if isMedia(lastName, text) {
			tokens -= int64(len(text)) - mediaTokens(len(text))
		}
	}
	outline = append(outline, body[copied:]...)
	return tokens, json.Valid(outline) && outline[skipSpace(outline, 0)] == '{'
}

// isMedia reports whether the text of a member is base64, in a place where the APIs take that.
func isMedia(name, text []byte) bool {
	if !slices.Contains([]string{"data", "images", "url", "image_url", "file_data"}, string(name)) {
		return false
	}
	if kind, rest, ok := bytes.Cut(text, []byte(";base64,")); ok && len(kind) < 100 {
		text = rest
	}
	// JSON can have a backslash before each slash, but base64 has no other escape.
	const base64InJSON = `ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/=\`
	if len(bytes.TrimLeft(text, base64InJSON)) > 0 {
		return false
	}
	return bytes.Count(text, []byte(`\`)) == bytes.Count(text, []byte(`\/`))
}
