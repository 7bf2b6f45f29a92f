package feed

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"strings"
	"testing"

	"github.com/caddy-tollgate/tollgate/internal/abuse"
	"github.com/caddy-tollgate/tollgate/internal/auth/netaddr"
	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

func TestFeedsAreReadInTheirPublishedShapes(t *testing.T) {
	const one, block = "192.0.2.1", "198.51.100.0/24"
	for name, tc := range map[string]struct{ file, want string }{
		// As blocklist.de, CINS, GreenSnow and Emerging Threats publish theirs.
		"plain":          {"# a feed\n\n192.0.2.1\n198.51.100.0/24\n", one + " " + block},
		"Spamhaus, text": {"; DROP\n198.51.100.0/24 ; SBL1\n", block},
		"Spamhaus, JSON": {
			`{"cidr":"198.51.100.0/24","sblid":"SBL1","rir":"x"}` + "\n" +
				`{"type":"metadata","timestamp":1,"copyright":"(c)","terms":"https://example.com"}`, block,
		},
		"DShield": {
			"# x\nStart\tEnd\tNetblock\tAttacks\tName\n" +
				"198.051.100.000\t198.051.100.255\t24\t9\tA-B, Inc.\n" +
				"198.51.100.0\t198.51.100.255\t24\t1\t-", block,
		},
		"Feodo, CSV": {
			"#\n\"first_seen_utc\",\"dst_ip\",\"dst_port\"\n\"2030-01-01 10:00:00\",\"192.0.2.1\",\"443\"\n# END", one,
		},
		"SSLBL":       {"# Firstseen,DstIP,DstPort\n2030-01-01 10:00:00,192.0.2.1,443", one},
		"Feodo, JSON": {`[{"ip_address": "192.0.2.1", "port": 443, "hostname": null}]`, one},
		"AbuseIPDB": {
			`{"meta": {"generatedAt": "x"}, "data": [{"ipAddress": "192.0.2.1", "reporter": "192.0.2.9"}]}`, one,
		},
		"IPsum": {"# IP\tnumber of lists\n192.0.2.1\t9", one},
		"Tor": {
			"ExitNode 01\nPublished 2030-01-01 01:00:00\nLastStatus 2030-01-01 02:00:00\n" +
				"ExitAddress 192.0.2.1 2030-01-01 02:10:00", one,
		},
		"AlienVault": {"192.0.2.1#4#2#Malicious Host#US##1.5,2.5#3", one},
		"Dataplane":  {"64496 | A NET #2, US | 192.0.2.1 | 2030-01-01 01:00:00 | sshpwauth", one},
		"P2P":        {"Some net, Inc:198.51.100.0-198.51.100.255", block},
		"ranges":     {"192.0.2.1 - 192.0.2.3 ; x\n198.51.100.0 to 198.51.100.255", one + " 192.0.2.2/31 " + block},
		"a note":     {"192.0.2.1 - a scanner", one},
		"proxies":    {"192.0.2.1:8080\n[2001:db8::1]:3128", one + " 2001:db8::/64"},
		"nginx": {
			"deny 192.0.2.1; # x\nallow 192.0.2.9;\ndeny 198.51.100.0/24;\nallow all;\ndeny all;", one + " " + block,
		},
		"Apache": {
			"<RequireAll>\nRequire all granted\nRequire not ip 192.0.2.1 198.51.100.0/24\n</RequireAll>",
			one + " " + block,
		},
		"ipset":           {"create bad hash:net family inet\nadd bad 198.51.100.0/24 timeout 0", block},
		"CrowdSec":        {`[{"source": {"range": "192.0.0.0/16", "ip": "192.0.2.1"}}]`, one},
		"exceptions":      {"add bad 192.0.2.9 nomatch\n192.0.2.8,allow\n192.0.2.1,block", one},
		"one line":        {"deny 192.0.2.1; deny 198.51.100.0/24;", one + " " + block},
		"a private range": {"10.0.0.1-10.255.255.254\n192.0.2.1", one},
		"a bare array":    {`["192.0.2.1"]`, one},
		"a second column": {"reporter,IP Address\n192.0.2.9,192.0.2.1", one},
	} {
		list, err := Read(tc.file, abuse.IP)
		rig.Equal(t, name, fmt.Sprint(strings.Join(list.Values, " "), " ", err), tc.want+" <nil>")
	}
}

func TestWholePrivateBlocksAreSetApart(t *testing.T) {
	const whole = "0.0.0.0/8 127.0.0.0/8 10.0.0.0/8 172.0.0.0/8 100.64.0.0/10 0.0.0.0/0 ::1/128 fc00::/7"
	const narrower = "10.0.0.0/9 127.0.0.1 192.168.1.0/24 fd00:1::/32"
	list, err := Read(strings.ReplaceAll(whole+" "+narrower, " ", "\n"), abuse.IP)
	rig.Must(t, err)
	rig.Equal(t, "left out", strings.Join(list.Private, " "), whole)
	rig.Equal(t, "kept", strings.Join(list.Values, " "), narrower)
}

func TestBadLineIsNamed(t *testing.T) {
	for file, want := range map[string]string{
		"192.0.2.1\n<html>x</html>":                "line 2",
		"192.0.2.9-192.0.2.1":                      "does not end after its start",
		"x,192.0.2.1,192.0.2.2":                    "more than one address",
		"deny example.com;":                        "not an IP address",
		"010.1.1.1":                                "not an IP address",
		"[\n{\"ip\": \"x\"}]":                      "line 2",
		`{"data": [{"ip": "192.0.2.1"}`:            "line 1",
		"127.0.0.1 bad.example":                    "hosts file",
		"deny from 192.0.2.0 255.255.255.0":        "more than one address",
		`{"errors": [{"detail": "rate limited"}]}`: "lists nothing",
	} {
		_, err := Read(file, abuse.IP)
		rig.Fails(t, err, want)
	}
}

func TestRangeBecomesJustItsAddresses(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 500 {
		a, b := random.IntN(1<<16), random.IntN(1<<16)
		addr := func(n int) netip.Addr { return netip.AddrFrom4([4]byte{255, 255, byte(n >> 8), byte(n)}) }
		next := min(a, b)
		for _, r := range between(addr(next), addr(max(a, b))) {
			rig.Equal(t, "start", r.Masked().Addr(), addr(next))
			next += 1 << (32 - r.Bits())
		}
		rig.Equal(t, "end", next-1, max(a, b))
	}
}

func FuzzRead(f *testing.F) {
	f.Add("ip,n\n192.0.2.1,2")
	f.Add("deny 192.0.2.1 - 192.0.2.9;")
	f.Fuzz(func(t *testing.T, text string) {
		if list, err := Read(text, abuse.IP); err == nil {
			for _, value := range list.Values {
				_, err := netaddr.ParseRange(value)
				rig.Must(t, err)
			}
		}
	})
}
