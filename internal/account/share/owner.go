package share

import "strings"

// An owner that is not an account has a tab in it, which no account's ID can have. Stored records name their owners so.
const (
	addressPrefix     = "address\t"
	publishableSuffix = "\t(publishable keys)"
)

// OfAddress returns the owner that stands for the callers in a network who have no account.
func OfAddress(network string) string { return addressPrefix + network }

// OfPublishable returns the owner that stands for an account's publishable keys. Anyone can
// use those, so they must not take the share of the account's own server.
func OfPublishable(account string) string { return account + publishableSuffix }

// AccountOf returns the account that an owner belongs to, or "" if it is an address.
func AccountOf(owner string) string {
	account, isPublishable := strings.CutSuffix(owner, publishableSuffix)
	if !isPublishable && strings.HasPrefix(owner, addressPrefix) {
		return ""
	}
	return account
}

// Name returns an owner as it is shown to the operator.
func Name(owner string) string { return strings.ReplaceAll(owner, "\t", " ") }
