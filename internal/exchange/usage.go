package exchange

import (
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account/share"
	"github.com/caddy-tollgate/tollgate/internal/limit"
	"github.com/caddy-tollgate/tollgate/internal/problem"
)

// usageLimit is as high as a secret key's default limit.
var usageLimit = []limit.Limit{{Requests: 1000, Window: time.Minute}}

// AdmitToUsage refuses a caller who may not read its account's usage now. That read is free, and
// is never cached, so the read has a limit on each node whether or not the config has an api_limit.
func (x *Exchange) AdmitToUsage() error {
	if !x.seesFinances() {
		return problem.PublishableRefused
	}
	counter := limit.NewCounter("\x01usage", limit.Subject{Value: x.Account()})
	spend := limit.Spend{Counter: counter, Limits: usageLimit, Cost: 1, Owner: x.Owner()}
	d, err := x.Node.Fallback.Spend(&x.Budget, spend)
	if err != nil {
		return AsRefusal(err)
	}
	if !d.Allowed {
		share.Over("usage", x.Owner())
		return problem.RateLimited(d.Limit.Requests, d.Limit.Window, d.Reset)
	}
	return nil
}
