package outbox

import (
	"bytes"
	"crypto/rand"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/idempotency"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
)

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
func OfOperation(
	id idempotency.ID, token idempotency.Token, op *idempotency.Operation, resp *idempotency.Response,
) Draft {
	kind := OperationUnknown
	data := operationData{
		OperationID: id.String(), IdempotencyKey: op.Key, Method: op.Method, Path: op.Path,
		RequestID: op.RequestID, StartedAt: time.UnixMilli(op.StartedAt).UTC(),
	}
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
	data := usageData{c.Cost, h.Day.Start().Format(time.DateOnly), h.Free, h.Origin}
	return Draft{UsageRecorded, h.Token[:], h.Account, data}
}

// AndCrossings returns d, and the events of the alerts that have gone off because of what d tells of. Each has d's
// data, and an alert with a threshold adds two members. The Redis store's alerts.lua is its twin.
func (d Draft) AndCrossings(crossings []ledger.Crossing) []Draft {
	drafts := []Draft{d}
	for _, c := range crossings {
		alert := d
		alert.Type = Type(c.Event)
		if c.Threshold > 0 {
			data := bytes.TrimSuffix(encode(d.data), []byte("}"))
			alert.data = json.RawMessage(fmt.Appendf(data, `,"remaining":%d,"threshold":%d}`, c.Left, c.Threshold))
		}
		drafts = append(drafts, alert)
	}
	return drafts
}

type grantData struct {
	GrantID   string    `json:"grant_id"`
	Amount    int64     `json:"amount"`
	Source    string    `json:"source,omitempty"`
	ExpiresAt time.Time `json:"expires_at,omitzero"`
}

func grantSeed(g ledger.Grant) []byte {
	seed := sha256.Sum256(fmt.Append(nil, g.Account, "\x00", g.ID, "\x00", g.Generation.At))
	return seed[:16]
}

// OfGrant tells that credits were given, or taken away.
func OfGrant(g ledger.Grant) Draft {
	return Draft{CreditsGranted, grantSeed(g), g.Account, grantData{g.ID, g.Moved(), g.Source, g.OwnExpiry()}}
}

// OfExpiry tells how much of a grant has expired.
func OfExpiry(g ledger.Grant) Draft {
	data := grantData{GrantID: g.ID, Amount: g.Expired, ExpiresAt: g.ExpiresAt}
	return Draft{CreditsExpired, grantSeed(g), g.Account, data}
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
