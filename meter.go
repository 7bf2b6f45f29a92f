package tollgate

import (
	"cmp"
	"errors"
	"net/http"
	"slices"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"golang.org/x/time/rate"

	"github.com/caddy-tollgate/tollgate/internal/account/plan"
	"github.com/caddy-tollgate/tollgate/internal/caddyconf"
	"github.com/caddy-tollgate/tollgate/internal/exchange"
	"github.com/caddy-tollgate/tollgate/internal/exchange/cost"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
	"github.com/caddy-tollgate/tollgate/internal/problem/httpstatus"
)

// Meter charges each request to its account's quota, and then to its prepaid
// credits, and answers 402 when neither covers it. It must come after `api_auth`.
// Anonymous callers pass. Only the first meter that a request meets applies.
type Meter struct {
	// What a request costs, from 0 to 1,000,000,000. Default: 1. With `cost_header` or `cost_field`
	// it is what is held. With `cost_tokens` it is the least that a request costs, and 0 by default.
	Cost *int64 `json:"cost,omitempty"`

	// The statuses that are charged for. Default: 2xx and 101.
	ChargeOn []string `json:"charge_on,omitempty"`

	// A response header or trailer in which the upstream can name the real cost,
	// which may overdraw the balance. The client never sees it.
	CostHeader string `json:"cost_header,omitempty"`

	// Where in its JSON response, or in the last event or line that has it, the upstream names the
	// real cost, such as `meta.rows`. That may overdraw the balance.
	CostField string `json:"cost_field,omitempty"`

	// Charge for the tokens that a model's response counts.
	CostTokens *TokensConfig `json:"cost_tokens,omitempty"`

	// How long the upstream call goes on after its client has left, so that its real cost is
	// charged. Default: 5m with `cost_field` or `cost_tokens`. Otherwise a GET, HEAD or OPTIONS ends with
	// its client, and any other method goes on until the upstream's status comes, for at most 5m.
	// With 0, every call ends with its client, who then pays nothing unless the status has come.
	Timeout *caddy.Duration `json:"timeout,omitempty"`

	// What the usage is for, such as `geocode`. Reports divide an account's usage by it, and events have it.
	// Accepts placeholders. Default: the model under `cost_tokens`, and otherwise none.
	Label string `json:"label,omitempty"`

	// Count sandbox callers apart, and do not charge them.
	FreeSandbox bool `json:"free_sandbox,omitempty"`

	// How long after a node dies its holds are refunded, on Redis. Default: 15s.
	Lease caddy.Duration `json:"lease,omitempty"`

	// What a request gets while the store fails: 503 (`deny`), or served (`allow`).
	// Default: `deny`.
	OnStoreError string `json:"on_store_error,omitempty"`

	directive
	rules exchange.HoldRules
}

// TokensConfig prices the tokens of OpenAI's, Anthropic's, Gemini's and Ollama's APIs.
type TokensConfig struct {
	// The prices, by a model's name, or by the start of one and `*`. A model with none gets 400.
	// Default: every token of every model costs 1.
	Prices map[string]PriceConfig `json:"prices,omitempty"`

	// The tokens of output that are held for a request that sets no limit on them. Default: 4096.
	MaxOutput int64 `json:"max_output,omitempty"`
}

// PriceConfig is the credits that one token of each kind costs, as decimals such as `"0.25"`.
type PriceConfig struct {
	Input  string `json:"input"`
	Output string `json:"output"`

	// For input that is read from the model's cache, and that is written to it. Default: as `input`.
	CacheRead  string `json:"cache_read,omitempty"`
	CacheWrite string `json:"cache_write,omitempty"`
}

// CaddyModule returns the Caddy module information.
func (*Meter) CaddyModule() caddy.ModuleInfo { return handlerInfo[Meter]("api_meter") }

// Provision implements caddy.Provisioner.
func (h *Meter) Provision(ctx caddy.Context) error {
	return h.provision(ctx, h.compile, func() error {
		h.app.metered = true
		isLimited := func(p *plan.Plan) bool { return p.Terms.CostLimits != nil }
		holdsNothing := h.rules.Cost == 0 && (h.CostHeader != "" || h.CostField != "")
		if holdsNothing && slices.ContainsFunc(h.app.settings.Plans.All(), isLimited) {
			h.app.warnings.Add("an api_meter holds 0 until the response tells the cost, so requests that run at once " +
				"can pass a cost_limit by any amount; give it the most that a request can cost, as in: api_meter 100")
		}
		return nil
	})
}

func (h *Meter) compile() error {
	h.rules = exchange.HoldRules{
		Cost:           *cmp.Or(h.Cost, new(int64(1))),
		Lease:          cmp.Or(time.Duration(h.Lease), 15*time.Second),
		FreeSandbox:    h.FreeSandbox,
		FailOpen:       h.OnStoreError == "allow",
		Log:            h.log,
		BadCostWarning: rate.Sometimes{First: 10, Interval: 10 * time.Second},
	}
	var statusErr, headerErr error
	h.rules.ChargeOn, statusErr = httpstatus.Parse(caddyconf.ListOr(h.ChargeOn, "2xx", "101"))
	if h.CostHeader != "" {
		h.rules.CostHeader, headerErr = caddyconf.Header(h.CostHeader)
	}
	return errors.Join(statusErr, headerErr, h.compileReading(),
		caddyconf.CheckPlaceholders(h.Label),
		caddyconf.Between("cost", h.rules.Cost, 0, ledger.MaxCost),
		caddyconf.Lease(h.rules.Lease),
		caddyconf.OneOf("on_store_error", h.OnStoreError, "deny", "allow"))
}

func (h *Meter) compileReading() (err error) {
	hasHeader := h.CostHeader != ""
	hasField := h.CostField != ""
	hasTokens := h.CostTokens != nil
	timeout := caddyconf.DurationOr(h.Timeout, exchange.DefaultTimeout)
	if h.Timeout != nil || hasField || hasTokens {
		h.rules.Timeout = &timeout
	}
	switch {
	case hasHeader && hasField, hasHeader && hasTokens, hasField && hasTokens:
		return errors.New("give only one of cost_header, cost_field and cost_tokens")
	case hasField:
		h.rules.CostField, err = cost.NewField(h.CostField)
	case hasTokens:
		h.rules.Cost = *cmp.Or(h.Cost, new(int64(0)))
		h.rules.Tokens, err = h.CostTokens.compile(h.rules.Cost)
	}
	return errors.Join(err, caddyconf.NotNegative("timeout", timeout))
}

func (c *TokensConfig) compile(least int64) (*cost.Tokens, error) {
	tokens := &cost.Tokens{Prices: make(cost.Prices), MaxOutput: cmp.Or(c.MaxOutput, 4096), Least: least}
	for model, p := range c.Prices {
		price, priceErr := cost.ParsePrice(p.Input, p.Output, p.CacheRead, p.CacheWrite)
		modelErr := tokens.Prices.Add(model, price)
		if err := cmp.Or(modelErr, priceErr); err != nil {
			return nil, err
		}
	}
	return tokens, caddyconf.Between("max_output", tokens.MaxOutput, 1, ledger.MaxCost)
}

// ServeHTTP implements caddyhttp.MiddlewareHandler.
func (h *Meter) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	return h.run(w, r, next, h.serve)
}

func (h *Meter) serve(req *request, w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	if err := req.RequireCaller("api_meter"); err != nil {
		return err
	}
	free, err := req.NeedHold(w, r, &h.rules, req.repl.ReplaceAll(h.Label, ""), req.dashboardURL)
	if err != nil {
		return err
	}
	defer free()
	return req.Reserve(w, r, req.then(next))
}

// UnmarshalCaddyfile parses the directive:
//
//	api_meter [<matcher>] [<cost>] {
//		charge_on      <status>...
//		cost_header    <name>
//		cost_field     <path>
//		cost_tokens {
//			price      <model>|<prefix>* <input> <output> [<cache read> [<cache write>]]
//			max_output <n>
//		}
//		label          <text>
//		timeout        <duration>
//		free_sandbox
//		lease          <duration>
//		on_store_error deny|allow
//	}
func (h *Meter) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	d.Next()
	if d.NextArg() {
		amount, err := caddyconf.ParseCount(d.Val())
		if err != nil {
			return d.WrapErr(err)
		}
		h.Cost = &amount
	}
	return caddyconf.Block(d, h.compile, caddyconf.Options{
		"charge_on":      caddyconf.List(&h.ChargeOn),
		"cost_header":    caddyconf.Text(&h.CostHeader),
		"cost_field":     caddyconf.Text(&h.CostField),
		"cost_tokens":    caddyconf.Nested(&h.CostTokens, (*TokensConfig).unmarshalCaddyfile),
		"label":          caddyconf.Text(&h.Label),
		"timeout":        caddyconf.DurationOrZero(&h.Timeout),
		"free_sandbox":   caddyconf.Flag(&h.FreeSandbox),
		"lease":          caddyconf.Duration(&h.Lease),
		"on_store_error": caddyconf.Text(&h.OnStoreError),
	})
}

func (c *TokensConfig) unmarshalCaddyfile(d *caddyfile.Dispenser) error {
	check := caddyconf.Checking(func() (*cost.Tokens, error) { return c.compile(0) })
	return caddyconf.Block(d, check, caddyconf.Options{
		"price":      c.parsePrice,
		"max_output": caddyconf.Number(&c.MaxOutput),
	})
}

func (c *TokensConfig) parsePrice(d *caddyfile.Dispenser) error {
	var model string
	var p PriceConfig
	if !d.Args(&model, &p.Input, &p.Output) {
		return errors.New("want a model, and the credits for a token of input and of output, " +
			"such as: price llama3* 0.2 0.6")
	}
	d.Args(&p.CacheRead, &p.CacheWrite) // as many as there are
	return caddyconf.Declare(&c.Prices, model, p)
}
