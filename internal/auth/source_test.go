package auth

import (
	"slices"
	"strings"
	"testing"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

func TestKeyWorksOnlyFromItsAddresses(t *testing.T) {
	var k Key
	rig.Must(t, k.SetSources(&[]string{"192.0.2.77/24", "::ffff:198.51.100.1", "fe80::/64"}, nil))
	caller := k.Caller(nil)
	for ip, allowed := range map[string]bool{
		"192.0.2.1": true, "::ffff:192.0.2.1": true, "198.51.100.1": true, "fe80::1%eth0": true,
		"192.0.3.1": false, "198.51.100.2": false, "2001:db8::1": false, "": false,
	} {
		rig.Equal(t, "allowed from "+ip, caller.CheckSource(Source{IP: ip}) == nil, allowed)
	}
}

func TestKeyWorksOnlyOnItsOrigins(t *testing.T) {
	var k Key
	origins := []string{"HTTPS://Shop.example:443/", "https://*.app.example", "http://bücher.example:8080"}
	rig.Must(t, k.SetSources(nil, &origins))
	caller := k.Caller(nil)
	for sent, allowed := range map[string]bool{
		"https://shop.example":                      true,
		"https://SHOP.example":                      true,
		"https://a.b.app.example":                   true,
		"http://xn--bcher-kva.example:8080":         true,
		"http://shop.example":                       false,
		"https://shop.example:8443":                 false,
		"https://shop.example.other.example":        false,
		"https://app.example":                       false,
		"https://otherapp.example":                  false,
		"https://other.example/.app.example":        false,
		"https://shop.example https://shop.example": false,
		"null": false,
		"":     false,
	} {
		rig.Equal(t, "allowed on "+sent, caller.CheckSource(Source{Origins: strings.Fields(sent)}) == nil, allowed)
	}
}

func TestBadSourceIsRefusedByName(t *testing.T) {
	for _, origin := range []string{"shop.example", "https://shop.example/cart", "https://*", "https://a.*.example"} {
		rig.Fails(t, new(Key).SetSources(nil, &[]string{origin}), "allowed_origins", origin, "is not an origin")
	}
	rig.Fails(t, new(Key).SetSources(&[]string{"192.0.2.0/33"}, nil), "allowed_ips", "not an IP address")
	rig.Fails(t, new(Key).SetSources(new(slices.Repeat([]string{"::1"}, maxSources+1)), nil), "the most is 100")
}
