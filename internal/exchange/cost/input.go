package cost

import (
	"bytes"
	"encoding/json"
	"slices"
)

// smallMedia is the size up to which an image, a sound or a file in base64 is counted as text is.
const smallMedia = 4096

func mediaTokens(size int) int64 { return int64(min(size, smallMedia+size/16)) }

// survey reports whether a body is one JSON object, and estimates its tokens: one for each byte, since none is
// shorter, and far fewer for media. It does not check what is inside long strings, which is most of a prompt. No server could
// take that for the end of one.
func survey(body []byte) (tokens int64, isObject bool) {
	const longString = 256
	tokens = int64(len(body))
	var outline, name []byte
	copied := 0
	for at := 0; ; {
		next := bytes.IndexByte(body[at:], '"')
		if next < 0 {
			break
		}
		start := at + next
		if at = skipString(body, start); at < 0 {
			return 0, false
		}
		text := body[start+1 : at-1]
		if len(text) < longString {
			if bytes.HasPrefix(bytes.TrimLeft(body[at:], " \t\r\n"), []byte(":")) {
				name = text
			}
			continue
		}
		if outline, copied = append(outline, body[copied:start+1]...), at-1; isMedia(name, text) {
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
	// JSON can have a backslash before each slash.
	return len(bytes.TrimLeft(text, `ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/=\`)) == 0 && bytes.Count(text, []byte(`\`)) == bytes.Count(text, []byte(`\/`))
}
