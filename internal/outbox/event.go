// Package outbox publishes events at least once. Each is written in the commit that
// it tells of, to a queue for each sink, and a relay delivers it afterwards.
package outbox

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"slices"
	"time"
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
	CreditsExpired     Type = "credits.expired"
	PlanChanged        Type = "plan.changed"
	SpendLimitReached  Type = "spend_limit.reached"
	KeyCreated         Type = "key.created"
	KeyRevoked         Type = "key.revoked"
	AccountSuspended   Type = "account.suspended"
	AccountRestored    Type = "account.restored"
	AccountDeleted     Type = "account.deleted"
)

// Types lists every type: first the types that are OfLedger.
var Types = []Type{
	OperationCompleted, OperationUnknown, UsageRecorded, QuotaExhausted, CreditsExhausted,
	QuotaLow, CreditsLow, CreditsGranted, CreditsExpired,
	PlanChanged, SpendLimitReached, KeyCreated, KeyRevoked, AccountSuspended, AccountRestored, AccountDeleted,
}

// OfLedger reports whether events of the type commit with a claim, a charge or a grant, and
// not with a key or an account.
func (t Type) OfLedger() bool { return slices.Index(Types, t) < slices.Index(Types, PlanChanged) }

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
	// Rejections counts the sink's rejections, and Failures its other errors for this event alone. Reason
	// was the last of either, and RetryAt is the next try.
	Rejections int       `json:"rejections,omitempty"`
	Failures   int       `json:"failures,omitempty"`
	Reason     string    `json:"reason,omitempty"`
	RetryAt    time.Time `json:"retry_at,omitzero"`
}

// encode cannot fail for this package's types, whose times are near the present.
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
	return Event{
		SpecVersion:     "1.0",
		ID:              "evt_" + hex.EncodeToString(sum[:16]),
		Source:          "tollgate",
		Type:            TypePrefix + string(e.Type),
		Subject:         e.Body.Subject,
		Time:            e.Body.Time,
		DataContentType: "application/json",
		Data:            e.Body.Data,
	}
}
