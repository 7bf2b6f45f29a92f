package pages

import (
	"cmp"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/caddy-tollgate/tollgate/internal/ops"
)

const (
	maxFormSize = 32 << 10
	// maxOperatorFormSize has room for a response that an operator gives an operation by hand.
	maxOperatorFormSize = 1 << 20
	maxFormTime         = 30 * time.Second
)

func (v *visit) readForm() error {
	maxBytes := int64(maxFormSize)
	if v.Actor.Access == ops.Operator {
		maxBytes = maxOperatorFormSize
	}
	conn := http.NewResponseController(v.w)
	_ = conn.SetReadDeadline(time.Now().Add(maxFormTime)) // or else the server's deadline applies
	v.r.Body = http.MaxBytesReader(v.w, v.r.Body, maxBytes)
	err := v.r.ParseForm()
	_ = conn.SetReadDeadline(time.Time{})
	switch {
	case err != nil || !utf8.ValidString(fmt.Sprint(v.r.PostForm)):
		return ops.Invalidf("The form could not be read, or is too large.")
	case v.signIn == nil || v.At("/sign-out"): // which must work from any page, however old
		return nil
	default:
		return v.ops.SpendForm(v.r.Context(), v.signIn, v.Field("form"))
	}
}

// At reports whether a form has been sent to a path.
func (v *visit) At(path string) bool { return v.r.Method == http.MethodPost && v.r.URL.Path == path }

// Field returns what was typed in the form that has been sent.
func (v *visit) Field(name string) string { return strings.TrimSpace(v.r.PostForm.Get(name)) }

// words splits a field at its commas and spaces.
func (v *visit) words(name string) []string { return splitWords(v.Field(name)) }

func splitWords(text string) []string {
	return strings.FieldsFunc(text, func(r rune) bool { return r == ',' || unicode.IsSpace(r) })
}

// number reads a field, and takes an empty field for zero.
func (v *visit) number(name, label string) int64 {
	n, err := strconv.ParseInt(cmp.Or(v.Field(name), "0"), 10, 64)
	if err != nil {
		v.fail(ops.Invalidf("%s must be a whole number, with no separator.", label))
	}
	return n
}

// parseField reads a text from the form with parse, and fails the form if the text cannot be read.
func parseField[T any](v *visit, label, text string, parse func(string) (T, error)) T {
	value, err := parse(text)
	if err != nil {
		v.fail(ops.Invalidf("%s: %v", label, err))
	}
	return value
}
