// Package abuse stops the callers whom a limit does not: those who guess
// credentials, those who scrape, and those on a blocklist.
package abuse

import (
	"context"
	"encoding/base64"
	"fmt"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"golang.org/x/text/unicode/norm"

	"github.com/caddy-tollgate/tollgate/internal/auth/netaddr"
	"github.com/caddy-tollgate/tollgate/internal/problem/valid"
)

// Kind is what a block is of.
type Kind string

// The kinds. A Caller is a key, a person or an address, as the scraper guard tells them apart.
const (
	IP     Kind = "ip"
	Agent  Kind = "agent"
	User   Kind = "user"
	Caller Kind = "caller"
)

// Target is what is blocked. A soft block is made by a guard, and ends by itself.
type Target struct {
	Kind  Kind
	Soft  bool
	Value string
}

// Person returns the target of the scraper guard for a caller who has no API key.
func Person(account, subject string) Target {
	return Target{Caller, true, strconv.Quote(account) + " " + subject}
}

// Account returns the account of a Person, or "" for any other target.
func (t Target) Account() string {
	quoted, err := strconv.QuotedPrefix(t.Value)
	if t.Kind != Caller || err != nil {
		return ""
	}
	account, _ := strconv.Unquote(quoted)
	return account
}

// Key returns the target's name in a store.
func (t Target) Key() string {
	if t.Soft {
		return "~" + string(t.Kind) + ":" + t.Value
	}
	return string(t.Kind) + ":" + t.Value
}

// ParseKey reads what Key wrote.
func ParseKey(key string) Target {
	key, soft := strings.CutPrefix(key, "~")
	kind, value, _ := strings.Cut(key, ":")
	return Target{Kind(kind), soft, value}
}

// ID returns the target's name in the admin API.
func (t Target) ID() string { return "blk_" + base64.RawURLEncoding.EncodeToString([]byte(t.Key())) }

// ParseID reads what ID wrote.
func ParseID(id string) (Target, bool) {
	key, err := base64.RawURLEncoding.DecodeString(strings.TrimPrefix(id, "blk_"))
	return ParseKey(string(key)), err == nil
}

// NewTarget checks an operator's block, and puts its value in the form in which it is matched.
func NewTarget(kind Kind, value string) (Target, error) {
	switch kind {
	case IP:
		prefix, err := netaddr.ParseRange(value)
		return Target{Kind: IP, Value: netaddr.FormatRange(widen(prefix))}, err
	case Agent:
		return Target{Kind: Agent, Value: strings.ToLower(value)}, valid.ID("an agent", value)
	case User:
		return Target{Kind: User, Value: FoldUser(value)}, valid.ID("a user", value)
	default:
		return Target{}, fmt.Errorf("kind must be ip, agent or user, not %q", kind)
	}
}

// widen makes an IPv6 range at least a /64, within which one host can move freely.
func widen(p netip.Prefix) netip.Prefix {
	return netip.PrefixFrom(p.Addr(), min(p.Bits(), 64)).Masked()
}

// FoldUser returns a username without what login forms commonly ignore.
func FoldUser(name string) string {
	name = strings.ToLower(strings.ToUpper(strings.TrimSpace(norm.NFKC.String(name))))
	return strings.ToValidUTF8(name[:min(len(name), valid.MaxTextBytes)], "")
}

// Block is the latest word on a target.
type Block struct {
	Target
	// Until is when a store forgets this, in Unix milliseconds, or zero for never.
	Until int64
	// Lifted says that the target is no longer blocked. It is kept for a time, so
	// that every node hears of it.
	Lifted bool
	// Sequence is given by the store, and grows with each write.
	Sequence int64
}

// InForce reports whether the target is blocked at a time.
func (b Block) InForce(now time.Time) bool {
	return !b.Lifted && (b.Until == 0 || now.UnixMilli() < b.Until)
}

// Blocks keeps the latest Block of each target, in the order of their writing.
type Blocks interface {
	WriteBlocks(ctx context.Context, blocks []Block) error
	// ReadBlocks returns up to n blocks that were written after a sequence number, and the
	// latest number. It also forgets some blocks that have ended.
	ReadBlocks(ctx context.Context, after int64, n int) (blocks []Block, latest int64, err error)
	// BlocksChanged reports whether the blocks may have changed since it was last asked.
	BlocksChanged() bool
}
