package tollgate

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddy-tollgate/tollgate/internal/abuse"
	"github.com/caddy-tollgate/tollgate/internal/caddyconf"
)

// ScraperGuard slows and then blocks a caller whose requests come too regularly
// for a person. Cron jobs and pollers are regular too, so match only the routes
// that people use. Only the first scraper guard that a request meets applies, and
// beside it the first that has `shadow`.
type ScraperGuard struct {
	// How many gaps between a caller's requests are judged. Default: 20.
	Samples int64 `json:"samples,omitempty"`

	// The least standard deviation of the gaps, over their mean. Under it a caller
	// is throttled, and under half of it blocked. Default: 0.3.
	MinVariation float64 `json:"min_variation,omitempty"`

	Sanctions

	directive
	rules abuse.ScraperGuard
}

// CaddyModule returns the Caddy module information.
func (*ScraperGuard) CaddyModule() caddy.ModuleInfo {
	return handlerInfo[ScraperGuard]("api_scraper_guard")
}

// Provision implements caddy.Provisioner.
func (h *ScraperGuard) Provision(ctx caddy.Context) error {
	return h.provision(ctx, h.compile, func() error {
		h.app.guarded = true
		h.rules.Name = h.app.names.OfHandler(ctx, h)
		return nil
	})
}

func (h *ScraperGuard) compile() (err error) {
	samples := cmp.Or(h.Samples, 20)
	variation := cmp.Or(h.MinVariation, 0.3)
	h.rules.Sanctions, err = h.Sanctions.compile()
	h.rules.Metronome = abuse.Metronome{
		Samples:      int(samples),
		MinVariation: variation,
		Throttle:     h.rules.Throttle,
		BlockFor:     h.rules.BlockFor,
	}
	if !(variation > 0 && variation <= 1) {
		err = fmt.Errorf("min_variation must be above 0 and at most 1, not %v", variation)
	}
	return errors.Join(err, caddyconf.Between("samples", samples, 3, 1000))
}

// ServeHTTP implements caddyhttp.MiddlewareHandler.
func (h *ScraperGuard) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	return h.run(w, r, next, h.serve)
}

func (h *ScraperGuard) serve(req *request, w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	h.app.usesClientIP(req, r)
	if refusal := req.CheckRhythm(w, r, &h.rules); refusal != nil {
		return refusal
	}
	return next.ServeHTTP(w, r)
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
	return caddyconf.Block(d, h.compile, h.withOptions(caddyconf.Options{
		"samples":       caddyconf.Number(&h.Samples),
		"min_variation": caddyconf.Ratio(&h.MinVariation),
	}))
}
