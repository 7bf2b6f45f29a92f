// Package outbox publishes events at least once. Each is written in the commit that
// it tells of, to a queue for each sink, and a relay delivers it afterwards.
package outbox

import (
	"bytes"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"slices"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/idempotency"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
)

// Type is a kind of event, without TypePrefix.
type Type string

// TypePrefix starts the type of every published event.
const TypePrefix = "tollgate."

// The types. The Redis store's scripts name some of them too.
const (
	OperationCompleted Type = "operation.completed"
	OperationUnknown   Type = "operation.unknown"
	UsageRecorded      Type = "usage.recorded"
	QuotaExhausted     Type = "quota.exhausted"
	CreditsExhausted   Type = "credits.exhausted"
	QuotaLow           Type = "quota.low"
	CreditsLow         Type = "credits.low"
	CreditsGranted     Type = "credits.granted"
	PlanChanged        Type = "plan.changed"
	SpendLimitReached  Type = "spend_limit.reached"
	KeyCreated         Type = "key.created"
	KeyRevoked         Type = "key.revoked"
	AccountSuspended   Type = "account.suspended"
	AccountRestored    Type = "account.restored"
	AccountDeleted     Type = "account.deleted"
)

// Types lists every type: first those that are OfLedger.
var Types = []Type{
	OperationCompleted, OperationUnknown, UsageRecorded, QuotaExhausted, CreditsExhausted, QuotaLow, CreditsLow, CreditsGranted,
	PlanChanged, SpendLimitReached, KeyCreated, KeyRevoked, AccountSuspended, AccountRestored, AccountDeleted,
}

// OfLedger reports whether events of the type commit with a claim, a charge or a grant, and
// not with a key or an account.
func (t Type) OfLedger() bool { return slices.Index(Types, t) < slices.Index(Types, PlanChanged) }

// Draft is an event that has yet to be written.
type Draft struct {
	Type Type
	// seed makes the event's ID, with its type.
	seed    []byte
	subject string
	data    any
}

type operationData struct {
	OperationID    string    `json:"operation_id"`
	IdempotencyKey string    `json:"idempotency_key"`
	Method         string    `json:"method"`
	Path           string    `json:"path"`
	RequestID      string    `json:"request_id"`
	StartedAt      time.Time `json:"started_at"`
	Status         int       `json:"status,omitempty"`
}

// OfOperation tells that an attempt was answered with resp, or if that is nil, that
// its outcome is unknown.
func OfOperation(id idempotency.ID, token idempotency.Token, op *idempotency.Operation, resp *idempotency.Response) Draft {
	kind, data := OperationUnknown, operationData{id.String(), op.Key, op.Method, op.Path, op.RequestID, time.UnixMilli(op.StartedAt).UTC(), 0}
	if resp != nil {
		kind, data.Status = OperationCompleted, resp.Status
	}
	return Draft{kind, token[:], op.Account, data}
}

type usageData struct {
	Cost int64  `json:"cost"`
	Date string `json:"date"`
	Free bool   `json:"free"`
	ledger.Origin
}

// OfCharge tells of a charge.
func OfCharge(c ledger.Charge) Draft {
	h := c.Hold
	return Draft{UsageRecorded, h.Token[:], h.Account, usageData{c.Cost, h.Day.Start().Format(time.DateOnly), h.Free, h.Origin}}
}

// Crossings returns the events, after its own, of a charge that has done so much. The Redis store's charge.lua is its twin.
func (d Draft) Crossings(terms *ledger.Terms, done ledger.Charged) []Draft {
	return slices.Concat(
		d.Low(QuotaLow, terms.LowQuota, done.Quota, done.Left.Quota), d.gone(QuotaExhausted, done.Quota, done.Left.Quota),
		d.Low(CreditsLow, terms.LowCredits, done.Credits, done.Left.Credits), d.gone(CreditsExhausted, done.Credits, done.Left.Credits))
}

func (d Draft) gone(kind Type, taken, left int64) []Draft {
	if d.Type = kind; ledger.Crossed(0, taken, left) {
		return []Draft{d}
	}
	return nil
}

// Low returns the event that little is left, if what d tells of has crossed a threshold. That has d's data, and two more members.
func (d Draft) Low(kind Type, threshold, taken, left int64) []Draft {
	if threshold == 0 || !ledger.Crossed(threshold, taken, left) {
		return nil
	}
	data := bytes.TrimSuffix(encode(d.data), []byte("}"))
	d.Type, d.data = kind, json.RawMessage(fmt.Appendf(data, `,"remaining":%d,"threshold":%d}`, left, threshold))
	return []Draft{d}
}

type grantData struct {
	GrantID string `json:"grant_id"`
	Amount  int64  `json:"amount"`
	Source  string `json:"source"`
}

// OfGrant tells that credits were given, or taken away.
func OfGrant(g ledger.Grant) Draft {
	seed := sha256.Sum256(fmt.Append(nil, g.Account, "\x00", g.ID, "\x00", g.Generation.At))
	return Draft{CreditsGranted, seed[:16], g.Account, grantData{g.ID, g.Amount, g.Source}}
}

type planData struct {
	From   string `json:"from"`
	To     string `json:"to"`
	Source string `json:"source"`
}

// OfPlanChange tells that another plan applies to an account, because of "admin" or "stripe".
func OfPlanChange(account, from, to, source string) Draft {
	return Draft{PlanChanged, []byte(rand.Text()), account, planData{from, to, source}}
}

// OfNotice tells that a spend limit has begun to refuse requests.
func OfNotice(account string, n ledger.Notice) Draft {
	return Draft{SpendLimitReached, []byte(rand.Text()), account, n}
}

type keyData struct {
	KeyID       string           `json:"key_id"`
	Name        string           `json:"name"`
	Type        auth.Type        `json:"type"`
	Environment auth.Environment `json:"environment"`
}

// OfKey tells that a key was made or revoked.
func OfKey(kind Type, k *auth.Key) Draft {
	return Draft{kind, []byte(k.ID), k.Account, keyData{k.ID, k.Name, k.Type, k.Environment}}
}

type suspensionData struct {
	Source string `json:"source"`
}

// OfSuspension tells that an account was suspended or restored, by "admin" or "stripe".
func OfSuspension(account string, suspended bool, source string) Draft {
	kind := AccountRestored
	if suspended {
		kind = AccountSuspended
	}
	return Draft{kind, []byte(rand.Text()), account, suspensionData{source}}
}

// OfErasure tells that an account has been erased.
func OfErasure(account string) Draft {
	return Draft{AccountDeleted, []byte(rand.Text()), account, struct{}{}}
}

// Body is the stored form of an event, but for its type.
type Body struct {
	Seed    []byte          `json:"seed"`
	Subject string          `json:"subject,omitempty"`
	Time    time.Time       `json:"time"`
	Data    json.RawMessage `json:"data"`
}

// Entry is the stored form of an event in a queue. The Redis store's outbox.lua
// puts one together too.
type Entry struct {
	Type Type `json:"type"`
	Body Body `json:"body"`
	// Committed is in microseconds by the store's clock, if that needs it for an export.
	Committed int64 `json:"committed,omitempty"`
	// Rejections counts the sink's, and Failures its other errors for this event alone. Reason
	// was the last of either, and RetryAt is the next try.
	Rejections int       `json:"rejections,omitempty"`
	Failures   int       `json:"failures,omitempty"`
	Reason     string    `json:"reason,omitempty"`
	RetryAt    time.Time `json:"retry_at,omitzero"`
}

// encode cannot fail for the types above, whose times are near the present.
func encode(v any) []byte {
	encoded, err := json.Marshal(v)
	if err != nil {
		panic(err)
	}
	return encoded
}

// Encode returns the stored form of e.
func (e Entry) Encode() []byte { return encode(e) }

// Body returns the draft's encoded Body, as of now.
func (d Draft) Body() []byte {
	return encode(Body{d.seed, d.subject, time.Now().UTC().Truncate(time.Millisecond), encode(d.data)})
}

// NewEntry returns the encoded Entry of a type and an encoded Body.
func NewEntry(kind Type, body []byte) []byte {
	return append(append([]byte(`{"type":"`+kind+`","body":`), body...), '}')
}

// Event is a CloudEvent, as it is published.
type Event struct {
	SpecVersion     string          `json:"specversion"`
	ID              string          `json:"id"`
	Source          string          `json:"source"`
	Type            string          `json:"type"`
	Subject         string          `json:"subject,omitempty"`
	Time            time.Time       `json:"time"`
	DataContentType string          `json:"datacontenttype"`
	Data            json.RawMessage `json:"data"`
}

// Event returns the entry as it is published, the same each time.
func (e Entry) Event() Event {
	sum := sha256.Sum256(append([]byte(e.Type), e.Body.Seed...))
	return Event{"1.0", "evt_" + hex.EncodeToString(sum[:16]), "tollgate", TypePrefix + string(e.Type), e.Body.Subject, e.Body.Time, "application/json", e.Body.Data}
}
