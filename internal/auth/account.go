package auth

import (
	"context"
	"fmt"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/caddy-tollgate/tollgate/internal/billing"
	"github.com/caddy-tollgate/tollgate/internal/erasure"
)

// MaxTextBytes bounds IDs, and maxNameLength the characters of a name.
const (
	MaxTextBytes  = 255
	maxNameLength = 255
)

// Account is a customer of the API. The zero value, with an ID, is an account
// that has no stored record: active, and on no plan of its own.
type Account struct {
	ID             string    `json:"id"`
	Name           string    `json:"name,omitempty"`
	Plan           string    `json:"plan,omitempty"`
	Inactive       bool      `json:"inactive,omitempty"`
	StripeCustomer string    `json:"stripe_customer,omitempty"`
	Metadata       Metadata  `json:"metadata,omitempty"`
	CreatedAt      time.Time `json:"created_at,omitzero"`
	// Deactivations counts how often it has been made inactive.
	Deactivations int `json:"deactivations,omitempty"`
	// SpendLimit, unless nil, takes the place of its plan's.
	SpendLimit *int64         `json:"spend_limit,omitempty"`
	Notice     billing.Notice `json:"spend_limit_notice,omitzero"`
	Sale       billing.Sale   `json:"stripe_sale,omitzero"`
	billing.Standing
	// Life is set only by a Lookup.
	Life erasure.Life `json:"-"`
}

// ValidateID checks text that identifies something and may be sent in a header.
// what names it in the error.
func ValidateID(what, id string) error {
	if id == "" {
		return fmt.Errorf("%s is empty", what)
	}
	// HTTP trims header values, so "acme " would reach the upstream as "acme".
	if id != strings.TrimSpace(id) {
		return fmt.Errorf("%s %q starts or ends with a space", what, id)
	}
	return ValidateText(what, id)
}

// ValidateText checks that s is short and printable. what names it in the error.
func ValidateText(what, s string) error {
	if len(s) > MaxTextBytes {
		return fmt.Errorf("%s is %d bytes long; the most is %d", what, len(s), MaxTextBytes)
	}
	if !utf8.ValidString(s) || strings.ContainsFunc(s, func(r rune) bool { return !IsPrintable(r) }) {
		return fmt.Errorf("%s %q is not printable text", what, s)
	}
	return nil
}

// IsPrintable reports whether r is graphic, or one of the two joiners that are a part of
// spelling in Persian, Indic scripts and emoji.
func IsPrintable(r rune) bool { return unicode.IsGraphic(r) || r == '\u200c' || r == '\u200d' }

// ValidateName checks a name for people to read.
func ValidateName(name string) error { return ValidateProse("name", name) }

// ValidateProse checks text for people to read. It is never in a header, so it may be any text that can be typed.
func ValidateProse(what, text string) error {
	if n := utf8.RuneCountInString(text); n > maxNameLength {
		return fmt.Errorf("%s is %d characters long; the most is %d", what, n, maxNameLength)
	}
	if !utf8.ValidString(text) || strings.ContainsFunc(text, func(r rune) bool { return unicode.IsControl(r) && !unicode.IsSpace(r) }) {
		return fmt.Errorf("%s %q is not printable text", what, text)
	}
	return nil
}

// Matches reports whether the account's ID, name or Stripe customer holds a text, in any letter case.
func (a *Account) Matches(text string) bool {
	return strings.Contains(a.SearchText(), strings.ToLower(text))
}

// SearchText returns those three in lower case, with something that none of them has between them.
func (a *Account) SearchText() string {
	return strings.ToLower(a.ID + "\x00" + a.Name + "\x00" + a.StripeCustomer)
}

// EnsureAccount gives an account a record, unless it has one.
func EnsureAccount(ctx context.Context, store Store, id string) error {
	_, err := store.UpdateAccount(ctx, id, func(*Account) error { return nil })
	return err
}
