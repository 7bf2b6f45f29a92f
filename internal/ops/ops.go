// Package ops is what an operator or a customer can do, as typed functions, and who may.
//
// An operation is a method of Service. It takes an Actor and an input, and first checks what the actor
// may do. Routes lists the operations that the admin API serves. The tags of an input's fields say where
// each is in a request, and the comments of JSON's types and fields are the descriptions in docs/openapi.yaml.
package ops

import (
	"context"
	"net/url"
	"sync/atomic"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/abuse"
	"github.com/caddy-tollgate/tollgate/internal/abuse/refusal"
	"github.com/caddy-tollgate/tollgate/internal/account/erasure"
	"github.com/caddy-tollgate/tollgate/internal/account/plan"
	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/auth/signin"
	"github.com/caddy-tollgate/tollgate/internal/background"
	"github.com/caddy-tollgate/tollgate/internal/background/cached"
	"github.com/caddy-tollgate/tollgate/internal/idempotency"
	"github.com/caddy-tollgate/tollgate/internal/limit/policy"
	"github.com/caddy-tollgate/tollgate/internal/stripe"
)

// Config is what the operations need of the config that is being served.
type Config struct {
	Keyring       auth.Keyring
	DefaultScopes auth.DefaultScopes
	Plans         *plan.Set
	Rules         policy.Rules
	Sinks         []string
	// Warnings are the doubts about the config.
	Warnings []string
	// ShadowConfigured is the config's value of the shadow mode switch.
	ShadowConfigured bool
	// Sites holds the addresses of the console and the portal.
	Sites map[signin.Site]*url.URL
	// Grace is the shortest grace of any api_billing, or nil if there is no api_billing.
	Grace *time.Duration
	// Metered says that the config has an api_meter.
	Metered bool
	// Prices lasts as long as the config, so that a reload asks Stripe again.
	Prices *PriceCache
}

// Node is the services that run on the store.
type Node struct {
	Keeper   *idempotency.Keeper
	Retrier  *background.Retrier
	Blocks   *abuse.List
	Shadow   *abuse.Shadow
	Refusals *refusal.Log
	Eraser   *erasure.Eraser
	Census   *plan.Census
	// Forgive clears the counts behind a soft block.
	Forgive func(context.Context, abuse.Target)
	// Stripe has no Client if the config has no API key.
	Stripe *stripe.Mirror
	// Unreported is nil unless the config reports usage to Stripe.
	Unreported *stripe.Summarizer
	Memory     *Memory
}

// Memory is what the operations keep on a node, across reloads. The zero value is ready for use.
type Memory struct {
	summary   cached.Result[Summary]
	directory cached.Result[[]directoryEntry]
	rankings  rankingCache
	changes   changeCounts
	// importing is nil unless an import is running.
	importing atomic.Pointer[Progress]
}

// forgetAccounts drops all that could name an account that has been erased.
func (m *Memory) forgetAccounts() {
	m.summary.Forget()
	m.directory.Forget()
	m.rankings.clear()
	m.changes.clear()
}

// Store is a store that serves every group of operations. Each group declares its own part, and sees only that.
type Store interface {
	accountStore
	auditStore
	blockStore
	creditStore
	erasureStore
	eventStore
	healthStore
	invoiceStore
	keyStore
	limitStore
	operationStore
	refusalStore
	reportStore
	roomStore
	sessionStore
	shopStore
	signInStore
	statementStore
	transferStore
	usageStore
}

// Service carries out operations. It is cheap enough to make for each request.
type Service struct {
	Config
	node Node
	now  func() time.Time

	accounts   accountStore
	audit      auditStore
	blocks     blockStore
	credits    creditStore
	erasures   erasureStore
	events     eventStore
	health     healthStore
	invoices   invoiceStore
	keys       keyStore
	limits     limitStore
	operations operationStore
	refusals   refusalStore
	reports    reportStore
	room       roomStore
	sessions   sessionStore
	shop       shopStore
	signIns    signInStore
	statements statementStore
	transfers  transferStore
	usage      usageStore
}

// New returns the operations on a store, under a config.
func New(store Store, node Node, config Config, now func() time.Time) *Service {
	return &Service{
		Config: config, node: node, now: now,

		accounts: store, audit: store, blocks: store, credits: store, erasures: store, events: store,
		health: store, invoices: store, keys: store, limits: store, operations: store, refusals: store,
		reports: store, room: store, sessions: store, shop: store, signIns: store, statements: store,
		transfers: store, usage: store,
	}
}
