package api

import (
	"errors"
	"net/http"

	"github.com/caddy-tollgate/tollgate/internal/abuse"
	"github.com/caddy-tollgate/tollgate/internal/account/billing"
	"github.com/caddy-tollgate/tollgate/internal/account/erasure"
	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/ops"
	"github.com/caddy-tollgate/tollgate/internal/problem"
	"github.com/caddy-tollgate/tollgate/internal/stripe"
)

var statusOf = map[ops.Code]int{
	ops.Invalid:       http.StatusBadRequest,
	ops.BadLink:       http.StatusUnauthorized,
	ops.BadKey:        http.StatusUnauthorized,
	ops.Forbidden:     http.StatusForbidden,
	ops.NotFound:      http.StatusNotFound,
	ops.Conflict:      http.StatusConflict,
	ops.RateLimited:   http.StatusTooManyRequests,
	ops.ShareExceeded: http.StatusTooManyRequests,
	ops.Unavailable:   http.StatusServiceUnavailable,
}

// AsProblem returns what a client is told of an operation's error.
func AsProblem(err error) *problem.Problem {
	p, isProblem := errors.AsType[*problem.Problem](err)
	refusal, isRefusal := errors.AsType[*ops.Error](err)
	switch {
	case isProblem:
		return p
	case isRefusal:
	case errors.Is(err, auth.ErrKeyUnusable), errors.Is(err, billing.ErrTooManyUnpaid),
		errors.Is(err, erasure.ErrPending), errors.Is(err, abuse.ErrListFull):
		refusal = &ops.Error{Code: ops.Conflict, Message: err.Error()}
	case errors.As(err, new(*stripe.Error)):
		return problem.StripeFailed(err)
	default:
		refusal = &ops.Error{
			Code:       ops.Unavailable,
			Message:    "The store failed: " + err.Error(),
			RetryAfter: problem.StoreUnavailable.RetryAfter,
		}
	}
	return &problem.Problem{
		Status:     statusOf[refusal.Code],
		Code:       string(refusal.Code),
		Message:    refusal.Message,
		RetryAfter: refusal.RetryAfter,
	}
}

func refuse(w http.ResponseWriter, err error) {
	AsProblem(err).Write(w, problem.RFC9457, w.Header().Get("X-Request-Id"))
}
