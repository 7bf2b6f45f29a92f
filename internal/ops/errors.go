package ops

import (
	"cmp"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/auth/signin"
	"github.com/caddy-tollgate/tollgate/internal/idempotency"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
	"github.com/caddy-tollgate/tollgate/internal/problem"
	"github.com/caddy-tollgate/tollgate/internal/problem/storeerr"
	"github.com/caddy-tollgate/tollgate/internal/stripe"
)

// Code says why an operation was refused. Clients see it.
type Code string

// The codes.
const (
	Invalid       Code = "invalid_request"
	BadLink       Code = "session_invalid"
	BadKey        Code = "api_key_invalid"
	Forbidden     Code = "forbidden"
	NotFound      Code = "not_found"
	Conflict      Code = "conflict"
	RateLimited   Code = "rate_limit_exceeded"
	ShareExceeded Code = "share_exceeded"
	Unavailable   Code = "store_unavailable"
)

// Error refuses an operation. An operation can also fail with a rule's own error, or with the store's.
type Error struct {
	Code    Code
	Message string
	// RetryAfter, if positive, says that the same call may pass after that long.
	RetryAfter time.Duration
}

func (e *Error) Error() string { return string(e.Code) + ": " + e.Message }

// IsRefusal reports whether an error turns the caller away. After any other error, a change may have been made.
func IsRefusal(err error) bool {
	return errors.As(err, new(*Error)) || errors.As(err, new(*problem.Problem))
}

func refuse(code Code, format string, args ...any) error {
	return &Error{Code: code, Message: fmt.Sprintf(format, args...)}
}

// Invalidf refuses an input.
func Invalidf(format string, args ...any) error { return refuse(Invalid, format, args...) }

// check turns the errors of a validation into a refusal.
func check(errs ...error) error {
	if err := errors.Join(errs...); err != nil {
		return Invalidf("%s", strings.ReplaceAll(err.Error(), "\n", "; "))
	}
	return nil
}

// notFound does not repeat the ID, which could be a secret sent in its place.
func notFound(what string) error { return refuse(NotFound, "There is no such %s.", what) }

func isNotFound(err error) bool {
	refusal, ok := errors.AsType[*Error](err)
	return ok && refusal.Code == NotFound
}

// orNotFound makes the store's ErrNotFound say what was looked for.
func orNotFound(what string, err error) error {
	if errors.Is(err, storeerr.ErrNotFound) {
		return notFound(what)
	}
	return err
}

// ruleRefusals says which of the rules' errors are the caller's doing, and how each is refused.
var ruleRefusals = []struct {
	cause error
	code  Code
	// message, if empty, is the error's own text.
	message string
}{
	{idempotency.ErrNoOperation, NotFound, "There is no such operation."},
	{idempotency.ErrOutcomeKnown, Conflict, "This operation is running or has finished. " +
		"Only one whose outcome is unknown can be freed, or given a response."},
	{ledger.ErrGrantDiffers, Conflict, ""},
	{ledger.ErrOverCap, Invalid, ""},
	{ledger.ErrTooManyLots, Conflict, ""},
	{signin.ErrFormSent, Conflict, "That form had been sent already, so nothing was done a second time."},
	{signin.ErrFormStale, Forbidden, "That page was too old, so nothing was done. Try again."},
	{stripe.ErrBadCursor, Invalid, ""},
	{stripe.ErrBusy, Conflict, ""},
	{stripe.ErrOnlyUsage, Invalid, ""},
	{stripe.ErrSubscribes, Conflict,
		"This account has a subscription already. It can change that in the billing portal."},
}

// explain turns an error that ruleRefusals lists into its refusal, and returns any other error as it is.
func explain(err error) error {
	for _, r := range ruleRefusals {
		if errors.Is(err, r.cause) {
			return &Error{Code: r.code, Message: cmp.Or(r.message, err.Error())}
		}
	}
	return err
}
