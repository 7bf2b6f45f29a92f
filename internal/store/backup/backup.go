// Package backup moves everything durable out of one store and into another.
package backup

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/abuse"
	"github.com/caddy-tollgate/tollgate/internal/idempotency"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
	"github.com/caddy-tollgate/tollgate/internal/outbox"
	"github.com/caddy-tollgate/tollgate/internal/problem/valid"
)

// Item is one thing that is stored. Exactly one field is set. These types are the
// format of an export, so a field's name or meaning changes only with its version.
type Item struct {
	Document  *Document  `json:"document,omitempty"`
	Ledger    *Ledger    `json:"ledger,omitempty"`
	KeyUsage  *KeyUsage  `json:"key_usage,omitempty"`
	Operation *Operation `json:"operation,omitempty"`
	Block     *Block     `json:"block,omitempty"`
	Event     *Event     `json:"event,omitempty"`
}

// Document is a record of the catalog.
type Document struct {
	Table string          `json:"table"`
	Name  string          `json:"name"`
	Value json.RawMessage `json:"value"`
}

// Tables lists the catalog's tables that are exported. Its other tables are made again from these, except
// for the samples of refusals and of shadow mode, and for sign-ins, whose links would work a second time.
var Tables = []string{
	"accounts", "invoices", "stripe_customers", "stripe_invoices", "stripe_payments", "settings",
	"key_uses", "keys", "sessions", "audit", "erased", "erasures", "past_plans",
}

// isIncidental reports whether a store can have the document and still count as empty.
func (d *Document) isIncidental() bool {
	return slices.Contains([]string{"settings", "key_uses", "audit", "erased"}, d.Table)
}

// isCredential reports whether the document can let a caller in.
func (d *Document) isCredential() bool { return d.Table == "keys" || d.Table == "sessions" }

// Ledger is an account's money, as it would be if its open holds were refunded.
type Ledger struct {
	Account string                  `json:"account"`
	Credits int64                   `json:"credits"`
	Usage   map[ledger.Period]Usage `json:"usage,omitempty"`
	// Grants holds the amount of each grant, by its ID.
	Grants     map[string]int64            `json:"grants,omitempty"`
	GrantNotes map[string]ledger.GrantNote `json:"grant_notes,omitempty"`
	// GrantStates and Lots are for the grants that expire.
	GrantStates map[string]ledger.GrantState `json:"grant_states,omitempty"`
	Lots        []ledger.Lot                 `json:"lots,omitempty"`
	// Windows holds its recent charges, by the milliseconds of a limit on cost.
	Windows map[string]ledger.Window `json:"windows,omitempty"`
	// Reports are its postpaid usage that Stripe is not known to have.
	Reports []ledger.Report `json:"reports,omitempty"`
}

func (l *Ledger) validate() error {
	if _, found := l.Usage[0]; found {
		return errors.New("usage of the period 0 cannot be stored")
	}
	for length := range l.Windows {
		if _, err := strconv.ParseUint(length, 10, 63); err != nil {
			return fmt.Errorf("%q is not the length of a window", length)
		}
	}
	for _, lot := range l.Lots {
		if err := valid.Text("a grant's ID", lot.Grant); err != nil {
			return err
		}
	}
	return valid.ID("account", l.Account)
}

// KeyUsage is what an account's keys have used in one month, or what it has used under each label.
type KeyUsage struct {
	Account string                    `json:"account"`
	Counts  map[ledger.KeyCount]int64 `json:"counts"`
	// Labels are apart, since the release efedc21 would take them for keys.
	Labels map[ledger.KeyCount]int64 `json:"labels,omitempty"`
}

// NewKeyUsage takes counts that are all of keys, or all of labels.
func NewKeyUsage(account string, counts map[ledger.KeyCount]int64) *KeyUsage {
	for count := range counts {
		if count.Kind.OfLabel() {
			return &KeyUsage{Account: account, Labels: counts}
		}
	}
	return &KeyUsage{Account: account, Counts: counts}
}

// All returns the counts of keys and of labels.
func (u *KeyUsage) All() map[ledger.KeyCount]int64 {
	all := make(map[ledger.KeyCount]int64)
	maps.Copy(all, u.Counts)
	maps.Copy(all, u.Labels)
	return all
}

func (u *KeyUsage) validate() error {
	for count := range u.All() {
		if !count.Valid() {
			return fmt.Errorf("the count %q cannot be stored", count.Sum())
		}
	}
	return valid.ID("account", u.Account)
}

// Usage is what was charged in a period.
type Usage struct {
	Quota      int64 `json:"quota,omitempty"`
	Credits    int64 `json:"credits,omitempty"`
	Postpaid   int64 `json:"postpaid,omitempty"`
	Sandbox    int64 `json:"sandbox,omitempty"`
	CycleQuota int64 `json:"cycle_quota,omitempty"`
}

// NewLedger returns the ledger of an account with a balance.
func NewLedger(account string, b ledger.Balance) *Ledger {
	return &Ledger{
		Account:    account,
		Credits:    b.Credits + b.Held,
		Usage:      make(map[ledger.Period]Usage),
		Grants:     make(map[string]int64),
		GrantNotes: make(map[string]ledger.GrantNote),

		GrantStates: make(map[string]ledger.GrantState),
		Windows:     make(map[string]ledger.Window),
	}
}

// NoteTally adds a period's tally to the ledger.
func (l *Ledger) NoteTally(p ledger.Period, t ledger.Tally) {
	usage := Usage{
		Quota:      t.Quota,
		Credits:    t.Credits,
		Postpaid:   t.Postpaid,
		Sandbox:    t.Sandbox,
		CycleQuota: t.CycleQuota,
	}
	if usage != (Usage{}) {
		l.Usage[p] = usage
	}
}

// NoteGrants adds grants to the ledger.
func (l *Ledger) NoteGrants(grants []ledger.Grant) {
	for _, g := range grants {
		l.Grants[g.ID] = g.Amount
		if !g.At.IsZero() {
			l.GrantNotes[g.ID] = g.GrantNote
		}
		if g.GrantState != (ledger.GrantState{}) {
			l.GrantStates[g.ID] = g.GrantState
		}
	}
}

// NoteBacklog adds a backlog's reports to the ledger. The store that is being exported may
// send any of them from now on, so to another store they are in doubt.
func (l *Ledger) NoteBacklog(b ledger.Backlog, now time.Time) {
	for _, r := range b.All() {
		if r.InDoubtSince.IsZero() {
			r.InDoubtSince = now.UTC().Truncate(time.Second)
		}
		l.Reports = append(l.Reports, r)
	}
}

// Empty reports whether the ledger says nothing.
func (l *Ledger) Empty() bool { return l.Credits == 0 && len(l.Usage)+len(l.Grants) == 0 }

// Sums returns what the ledger adds to a store's sums.
func (l *Ledger) Sums() ledger.SumMap {
	sums := make(ledger.SumMap)
	sums.Add(ledger.Sum{Kind: ledger.Credits}, l.Credits)
	for id, state := range l.GrantStates {
		sums.Add(ledger.OfGrant(ledger.Remaining, id), state.Remaining)
		sums.Add(ledger.OfGrant(ledger.Expired, id), state.Expired)
		sums.Add(ledger.OfGrant(ledger.Offset, id), state.Offset)
		sums.Add(ledger.OfGrant(ledger.Lasting, id), state.Lasting)
	}
	for period, u := range l.Usage {
		for kind, amount := range map[ledger.SumKind]int64{
			ledger.FromQuota: u.Quota, ledger.QuotaTaken: u.Quota, ledger.FromCycleQuota: u.CycleQuota,
			ledger.FromCredits: u.Credits, ledger.Postpaid: u.Postpaid, ledger.Sandbox: u.Sandbox,
		} {
			sums.Add(ledger.Sum{Period: period, Kind: kind}, amount)
		}
	}
	return sums
}

// Operation is the record of a keyed request. A request that was running has no response,
// and so an unknown outcome.
type Operation struct {
	ID        idempotency.ID `json:"id"`
	Token     []byte         `json:"token"`
	ExpiresAt time.Time      `json:"expires_at"`
	// Request and Response are in their stored form.
	Request  []byte `json:"request"`
	Response []byte `json:"response,omitempty"`
	// Untold is set if the outcome is unknown, and no event may have said so.
	Untold bool `json:"untold,omitempty"`
}

// State returns the state in which the operation is restored.
func (op *Operation) State() idempotency.State {
	if len(op.Response) > 0 {
		return idempotency.Done
	}
	return idempotency.Unknown
}

// Block is a block that is in force.
type Block struct {
	// Target is as abuse.Target.Key gives it, and Until as in an abuse.Block.
	Target string `json:"target"`
	Until  int64  `json:"until,omitempty"`
}

// Event is an event that its sink does not have yet.
type Event struct {
	Sink  string       `json:"sink"`
	Lane  outbox.Lane  `json:"lane"`
	Entry outbox.Entry `json:"entry"`
}

var errNotOneItem = errors.New("it is not one item")

// validate checks that exactly one field is set, and that a store could take it.
func (item Item) validate() error {
	switch item {
	case Item{}:
		return errNotOneItem
	case Item{Document: item.Document}:
		if d := item.Document; !slices.Contains(Tables, d.Table) || d.Name == "" || len(d.Value) == 0 {
			return fmt.Errorf("a document of the table %q cannot be stored", d.Table)
		}
		return nil
	case Item{Ledger: item.Ledger}:
		return item.Ledger.validate()
	case Item{KeyUsage: item.KeyUsage}:
		return item.KeyUsage.validate()
	case Item{Operation: item.Operation}:
		op := item.Operation
		_, err := idempotency.DecodeRecord(op.ID, op.Token, op.State(), op.Request, op.Response)
		return err
	case Item{Event: item.Event}:
		if !slices.Contains(outbox.Lanes, item.Event.Lane) {
			return fmt.Errorf("there is no lane %q", item.Event.Lane)
		}
		return nil
	case Item{Block: item.Block}:
		return nil
	default:
		return errNotOneItem
	}
}

// Mark says which export a store has taken, or has begun to.
type Mark struct {
	Export string `json:"export"`
	Done   bool   `json:"done"`
}

// Store is what both ends of a move must do. Nothing that is restored replaces what
// the store has, and each call is safe to repeat.
type Store interface {
	abuse.Blocks
	ledger.Backlogs
	ledger.Expiries

	// Export emits everything but the blocks, until emit fails. Each account's charges,
	// responses and events are as they were at one moment, and so are its documents.
	// An item is valid only until emit returns.
	Export(ctx context.Context, emit func(Item) error) error

	RestoreDocuments(ctx context.Context, docs []*Document) error
	// RestoreLedgers adds each ledger to the account's, unless that has a grant with
	// the ID receipt, which it then gets.
	RestoreLedgers(ctx context.Context, receipt string, ledgers []*Ledger) error
	// RestoreKeyUsage raises each count to the exported count.
	RestoreKeyUsage(ctx context.Context, usage []*KeyUsage) error
	RestoreOperations(ctx context.Context, ops []*Operation) error
	// RestoreEvents may queue an event twice, as any delivery may.
	RestoreEvents(ctx context.Context, events []*Event) error
	UpdateImportMark(ctx context.Context, change func(*Mark) error) error
}
