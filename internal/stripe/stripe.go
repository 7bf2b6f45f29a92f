// Package stripe sells plans and credits through Stripe.
//
// A Mirror keeps the store in step with Stripe, from webhook events and by reading its API. A Shop makes
// checkouts, and a Reporter sends postpaid usage. No caller's request waits for any of them.
package stripe

import (
	"errors"
	"fmt"
	"strings"

	"github.com/caddy-tollgate/tollgate/internal/problem/valid"
)

// The metadata by which Stripe's objects name ours.
const (
	accountMetadata = "tollgate_account"
	creditsMetadata = "tollgate_credits"
	expiresMetadata = "tollgate_expires_in"
)

// IsOtherCredential reports whether text is something that Stripe's dashboard shows near a
// signing secret, and that is copied in its place.
func IsOtherCredential(text string) bool {
	switch kind, _, _ := strings.Cut(text, "_"); kind {
	case "sk", "rk", "pk", "we":
		return true
	default:
		return false
	}
}

// ValidateKey checks a key for Stripe's API. Its errors do not repeat it.
func ValidateKey(key string) error {
	switch kind, _, _ := strings.Cut(key, "_"); {
	case kind == "pk" || kind == "whsec":
		return errors.New("is a publishable key or a signing secret; " +
			"use a restricted key, which starts with rk_, or a secret one, with sk_")
	case strings.ContainsFunc(key, func(r rune) bool { return r <= ' ' || r > '~' || r == '"' }):
		return errors.New("has a space, a quote or another character that no key has")
	default:
		return nil
	}
}

// ValidatePrice checks the ID or the lookup key of a price.
func ValidatePrice(name string) error {
	if strings.HasPrefix(name, "prod_") {
		return fmt.Errorf("%s is a product; give the ID of one of its prices, which starts with price_", name)
	}
	return valid.ID("stripe_price", name)
}
