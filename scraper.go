package tollgate

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddy-tollgate/tollgate/internal/abuse"
	"github.com/caddy-tollgate/tollgate/internal/limit"
	"github.com/caddy-tollgate/tollgate/internal/limit/policy"
	"github.com/caddy-tollgate/tollgate/internal/metrics"
)

func init() {
	caddy.RegisterModule(new(ScraperGuard))
}

// ScraperGuard slows and then blocks a caller whose requests come too regularly
// for a person. Cron jobs and pollers are regular too, so match only the routes
// that people use. Only the first that a request meets applies, and the first
// that has `shadow` beside it.
type ScraperGuard struct {
	// How many gaps between a caller's requests are judged. Default: 20.
	Samples int64 `json:"samples,omitempty"`

	// The least standard deviation of the gaps, over their mean. Under it a caller
	// is throttled, and under half of it blocked. Default: 0.3.
	MinVariation float64 `json:"min_variation,omitempty"`

	Sanctions

	app       *App
	metronome abuse.Metronome
	// name keeps the requests that differently configured guards see apart.
	name string
}

// CaddyModule returns the Caddy module information.
func (*ScraperGuard) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.api_scraper_guard", New: func() caddy.Module { return new(ScraperGuard) }}
}

// Provision implements caddy.Provisioner.
func (h *ScraperGuard) Provision(ctx caddy.Context) (err error) {
	if h.app, err = appOf(ctx); err != nil {
		return err
	}
	h.app.guarded, h.name = true, string(caddyconfig.JSON(h, nil))
	return h.compile()
}

func (h *ScraperGuard) compile() (err error) {
	samples, variation := cmp.Or(h.Samples, 20), cmp.Or(h.MinVariation, 0.3)
	h.metronome = abuse.Metronome{Samples: int(samples), MinVariation: variation, Throttle: h.throttle(), BlockFor: h.blockFor()}
	if !(variation > 0 && variation <= 1) {
		err = fmt.Errorf("min_variation must be above 0 and at most 1, not %v", variation)
	}
	return errors.Join(err, between("samples", samples, 3, 1000), h.check())
}

var scraperGuardDecisions = metrics.DecisionsOf("api_scraper_guard")

// ServeHTTP implements caddyhttp.MiddlewareHandler.
func (h *ScraperGuard) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	return h.app.serve(w, r, next, h.serve, scraperGuardDecisions)
}

func (h *ScraperGuard) serve(req *request, w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	if watch := req.watchOf(&h.Sanctions); !watch.allowedIP && !watch.timed && !req.preflight {
		watch.timed = true
		if refusal := h.app.sanction(req, w, r, &h.Sanctions, h.judge(req, r)); refusal != nil {
			return refusal
		}
	}
	return next.ServeHTTP(w, r)
}

func (h *ScraperGuard) judge(req *request, r *http.Request) abuse.Verdict {
	target := abuse.Target{Kind: abuse.Caller, Soft: true, Value: req.caller.KeyID}
	switch {
	case !req.caller.Known():
		target.Value = policy.Network(h.app.clientIP(r))
	case target.Value == "":
		target.Value = strconv.Quote(req.account()) + " " + req.caller.Subject
	}
	if left := req.backend.blocks.Left(target, time.Now()); left > 0 {
		return abuse.Verdict{Rule: abuse.ScraperRule, Refuse: left}
	}
	v := h.metronome.Judge(h.beat(req, target, h.metronome.Samples+1))
	if v.Refuse > 0 && !h.app.inShadow(req, h.Shadow) {
		req.backend.blocks.Soften(&req.budget, target, v.Refuse)
		h.beat(req, target, 0)
	}
	return v
}

func (h *ScraperGuard) beat(req *request, target abuse.Target, keep int) []int64 {
	counter := limit.NewCounter(h.name, limit.Subject{Kind: abuse.ScraperRule, Value: target.Value})
	times, err := req.backend.store.Beat(&req.budget, counter, keep)
	if err != nil {
		times, _ = req.backend.rhythms.Beat(&req.budget, counter, keep) // which cannot fail
	}
	return times
}

// UnmarshalCaddyfile parses the directive:
//
//	api_scraper_guard [<matcher>] {
//		samples       <n>
//		min_variation <ratio>
//		throttle      <duration>
//		block_for     <duration>
//		shadow
//	}
func (h *ScraperGuard) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	d.Next()
	return parseBlock(d, h.compile, h.withOptions(options{
		"samples": number(&h.Samples),
		"min_variation": value(&h.MinVariation, func(s string) (float64, error) {
			if ratio, err := strconv.ParseFloat(s, 64); err == nil && ratio != 0 {
				return ratio, nil
			}
			return 0, fmt.Errorf("%q is not a number above zero, such as 0.3", s)
		}),
	}))
}

// Interface guards
var (
	_ caddy.Provisioner = (*ScraperGuard)(nil)
	_ directive         = (*ScraperGuard)(nil)
)
