package keyfile

import (
	"cmp"
	"encoding/base64"
	"errors"
	"fmt"
	"regexp"
	"strings"

	"github.com/caddy-tollgate/tollgate/internal/auth"
)

// No error here quotes a cell, which may be a key.

// identify gives k its hash, and whatever the prefix of its secret says.
func (r *reader) identify(k *auth.Key, cells []string) (err error) {
	secret, hash := r.layout.cell(cells, colKey), r.layout.cell(cells, colHash)
	if r.layout.product == &tyk && secret != "" {
		secret, hash = r.tykKey(secret, hash)
	}
	if hash == "" && r.chosen[colKey] == "" && hashPrefix.MatchString(secret) && isHash(secret) {
		secret, hash = "", secret
	}
	if hash != "" {
		k.Hash, err = parseHash(hash)
		if err != nil || secret == "" {
			return err
		}
	}
	if secret == "" {
		return r.lacksKey()
	}
	given := k.Hash
	err = cmp.Or(notRounded("key", secret), notAStandIn(secret), notAPasswordHash(secret), k.Adopt(secret))
	if err != nil {
		return err
	}
	switch {
	case hash != "" && k.Hash != given:
		return errors.New("key_hash is not the SHA-256 of key")
	case hash == "" && r.chosen[colKey] == "" && looksLikeHash(secret):
		return r.doubtKey()
	default:
		return nil
	}
}

func (r *reader) lacksKey() error {
	switch r.layout.product {
	case &apiGateway:
		return errors.New("it has no key: export with aws apigateway get-api-keys --include-values")
	case &unkey:
		return errors.New("it has no key and no hash: list the keys with decrypt, or export their hashes")
	default:
		return errors.New("it has no key and no key_hash: " +
			"name that column with --column key=<name> or --column key_hash=<name>")
	}
}

// doubtKey is for a key that has the form of a SHA-256, as random keys can too. A column that is
// named key is taken at its word, and the operator is warned. Any other name could mean either.
func (r *reader) doubtKey() error {
	at := r.layout.places[colKey][0]
	if r.layout.folded[at] == "key" || r.layout.product != &anyProduct {
		r.LikeHashes, r.KeyColumn = r.LikeHashes+1, asArgument(r.layout.names[at])
		return nil
	}
	return fmt.Errorf("its %[1]s could be a key or the SHA-256 of one: "+
		"give --column key=%[1]s or --column key_hash=%[1]s", asArgument(r.layout.names[at]))
}

// tykHash has the length of one of Tyk's hashes, which none of the keys that it makes has.
var tykHash = regexp.MustCompile(`^[[:xdigit:]]{8}([[:xdigit:]]{8}|[[:xdigit:]]{24}|[[:xdigit:]]{56})?$`)

// tykKey prefers the key, since Tyk's hash is usually murmur. With hash_keys on, Tyk lists that hash as the key too.
func (r *reader) tykKey(id, hash string) (secret, keptHash string) {
	if r.chosen[colKey] == "" && (id == hash || tykHash.MatchString(id)) {
		return "", id
	}
	return id, ""
}

var hashPrefix = regexp.MustCompile(`^(\\{1,2}x|sha256[:$_-])`)

func isHash(text string) bool {
	_, ok := decodeHash(text)
	return ok
}

// looksLikeHash also takes base64 with no padding, and a SHA-512.
func looksLikeHash(text string) bool {
	if len(text) == 43 {
		return !auth.HasPrefix(text) && isHash(text+"=")
	}
	return isHash(text) || len(text) == 128 && isHash(text[:64]) && isHash(text[64:])
}

// decodeHash reads hexadecimal or base64.
func decodeHash(text string) (h auth.Hash, ok bool) {
	if len(text) < 44 {
		return h, false
	}
	text = text[len(hashPrefix.FindString(text)):]
	if h.UnmarshalText([]byte(strings.TrimPrefix(text, "0x"))) == nil {
		return h, true
	}
	b, err := base64.StdEncoding.Strict().DecodeString(fromBase64URL.Replace(text))
	if err != nil || len(b) != len(h) {
		return h, false
	}
	return auth.Hash(b), true
}

var fromBase64URL = strings.NewReplacer("-", "+", "_", "/")

// otherDigests names hashes by their length in hexadecimal.
var otherDigests = map[int]string{
	8: "murmur32", 16: "murmur64", 32: "murmur128 or MD5", 40: "SHA-1", 56: "SHA-224", 96: "SHA-384", 128: "SHA-512",
}

func parseHash(text string) (auth.Hash, error) {
	h, ok := decodeHash(text)
	if !ok && !auth.HasPrefix(text) {
		h, ok = decodeHash(text + "=")
	}
	digits := text[len(hashPrefix.FindString(text)):]
	switch kind := otherDigests[len(digits)]; {
	case ok:
		return h, nil
	case kind != "" && strings.Trim(digits, "0123456789abcdefABCDEF") == "":
		return h, uncheckable(kind)
	default:
		return h, cmp.Or(notAPasswordHash(text),
			errors.New("key_hash: a SHA-256 hash is 64 hexadecimal digits, or 44 characters of base64"))
	}
}

var passwordHash = regexp.MustCompile(`^(?:(?:bcrypt\$|bcrypt_sha256\$)?\$(2[abxy]?)\$\d\d\$|` +
	`\$?(argon2|scrypt|pbkdf2|sha512|sha1|md5)[\w-]*\$|(pbkdf2|scrypt):.*\$|\$[156]\$)`)

func notAPasswordHash(text string) error {
	if !strings.Contains(text, "$") {
		return nil
	}
	switch parts := passwordHash.FindStringSubmatch(text); {
	case parts == nil:
		return nil
	case parts[1] != "":
		return uncheckable("bcrypt")
	default:
		return uncheckable(cmp.Or(parts[2], parts[3], "crypt"))
	}
}

func uncheckable(kind string) error {
	return fmt.Errorf("its key is hashed with %s, which Tollgate can never check: "+
		"export the keys themselves or their unsalted SHA-256, or else give these customers new keys", kind)
}

// standIn is what a program or a person writes where it has no key to show.
var standIn = regexp.MustCompile(`(?i)^(null|nil|none|nan|n/a|undefined|true|false|` +
	`redacted|hidden|.{1,2}|#.*|\[.*]|<.*>|\(.*\))$`)

var template = regexp.MustCompile(`^(\$\{|\{vault:|(?i:bearer) )`)

// notAStandIn refuses text that, taken for a key, anyone could guess.
func notAStandIn(secret string) error {
	masked := strings.Contains(secret, "**") || strings.Contains(secret, "...") || strings.ContainsAny(secret, "…•●")
	if template.MatchString(secret) {
		return errors.New("its key is a reference to a variable or a vault, or starts with its scheme: " +
			"export the key alone")
	}
	if masked || len(secret) < 20 && standIn.MatchString(secret) {
		return errors.New("its key is masked, or only stands in for one: " +
			"export the whole key, or its SHA-256 as key_hash")
	}
	return nil
}
