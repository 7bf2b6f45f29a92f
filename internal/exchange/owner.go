package exchange

import (
	"github.com/caddy-tollgate/tollgate/internal/account/share"
	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/limit/policy"
)

// Owner returns whose share of the memory, the queues and the store the request uses.
func (x *Exchange) Owner() string { return x.Budget.Owner }

func (x *Exchange) findOwner() string {
	switch {
	case !x.Caller.Known():
		return share.OfAddress(policy.Network(x.ClientIP))
	case x.Caller.Type == auth.Publishable:
		return share.OfPublishable(x.Account())
	default:
		return x.Account()
	}
}
