package share

import "strings"

// AccountOf returns the account that an owner belongs to, or "" if it is an address.
func AccountOf(owner string) string {
	if strings.HasPrefix(owner, OfAddress("")) {
		return ""
	}
	return strings.TrimSuffix(owner, OfPublishable(""))
}
