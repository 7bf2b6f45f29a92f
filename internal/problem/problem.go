// Package problem holds every refusal that Tollgate gives a caller, and the
// formats in which they are written.
package problem

import (
	"fmt"
	"net/http"
	"time"
)

// Problem is a refusal. Its code is a promise to clients; its message says what
// the caller can do next, and may be reworded.
type Problem struct {
	Status  int
	Code    string
	Message string
	// RetryAfter, if positive, says that the same request may pass after that long.
	RetryAfter   time.Duration
	DashboardURL string
	// Allow lists the methods, for a 405.
	Allow string
	// Scope lists the scopes that the request needs, for a 403.
	Scope string
	// Plans lists the plans that would let the request through, for upgrade_required.
	Plans []string
}

func (p *Problem) Error() string { return p.Code + ": " + p.Message }

// New returns a problem with a formatted message.
func New(status int, code, format string, args ...any) *Problem {
	return &Problem{Status: status, Code: code, Message: fmt.Sprintf(format, args...)}
}

func (p *Problem) retryAfter(d time.Duration) *Problem {
	p.RetryAfter = max(d, time.Second)
	return p
}

// Refusals that carry no detail of the request. They are shared: do not modify them.
var (
	PathInvalid = New(http.StatusBadRequest, "path_invalid",
		`The path has a "." or ".." segment. Resolve it and send the request again.`)
	HeaderReserved = New(http.StatusBadRequest, "header_reserved",
		"Headers that start with Tollgate- are set by the gateway. Send the request without them.")
	CredentialsMissing = New(http.StatusUnauthorized, "credentials_missing",
		`Send your API key or token as "Authorization: Bearer <key>", or log in.`)
	PreflightRefused = New(http.StatusUnauthorized, "credentials_missing",
		"A CORS preflight carries no credentials. "+
			"The operator of this API can let it through with the allow_preflight option of api_auth.")
	KeyInvalid = New(http.StatusUnauthorized, "api_key_invalid",
		"This API key is not known. Check that it was copied whole, and is sent once.")
	KeyRevoked = New(http.StatusUnauthorized, "api_key_revoked",
		"This API key was revoked. Use another key.")
	KeyExpired = New(http.StatusUnauthorized, "api_key_expired",
		"This API key has expired. Use another key.")
	AccountInactive = New(http.StatusUnauthorized, "account_inactive",
		"This account is not active. Ask the operator of this API to activate it.")
	SessionInvalid = New(http.StatusUnauthorized, "session_invalid",
		"This session is not known, or has ended. Log in again.")
	KeysUnavailable = New(http.StatusServiceUnavailable, "store_unavailable",
		"The gateway cannot fetch the key that this token names. "+
			"Retry the request as it is.").retryAfter(3 * time.Second)
	Blocked = New(http.StatusForbidden, "blocked",
		"This caller is blocked. Ask the operator of this API to lift the block.")
	CrossSite        = Forbidden("to come from this site, or from a trusted_origin, since it writes by cookie")
	OriginNotAllowed = New(http.StatusForbidden, "origin_not_allowed",
		"This API key works only on the sites that it was made for, and the request's Origin is not one of them.")
	PublishableRefused = Forbidden("a secret key, not a publishable one")

	OperationInProgress = New(http.StatusConflict, "idempotency_in_progress",
		"The first request with this idempotency key is still running. "+
			"Retry with the same key.").retryAfter(time.Second)
	OutcomeUnknown = New(http.StatusConflict, "idempotency_outcome_unknown",
		"The first request with this idempotency key was sent on, but no whole answer came back, "+
			"so it may have taken effect. Find out whether it did before you send it with a new key.")
	BodyIncomplete = New(http.StatusBadRequest, "request_incomplete",
		"The request body did not arrive whole. "+
			"Nothing was done: retry it as it is, with any idempotency key that it had.")

	StoreUnavailable = New(http.StatusServiceUnavailable, "store_unavailable",
		"The gateway cannot use its store. Retry the request as it is.").retryAfter(time.Second)
	Overloaded = New(http.StatusServiceUnavailable, "store_unavailable",
		"The gateway has no room for this request now. Retry it as it is.").retryAfter(time.Second)
	ShareExceeded = New(http.StatusTooManyRequests, "share_exceeded",
		"This account's other requests are using its whole share of the gateway. Nothing was done: "+
			"finish sending or reading those, and retry this one as it is.").retryAfter(time.Second)
	Backlogged = New(http.StatusServiceUnavailable, "store_unavailable",
		"The gateway has too many events that it has not delivered yet. "+
			"Retry the request as it is.").retryAfter(time.Second)
	NotCharged = New(http.StatusServiceUnavailable, "store_unavailable",
		"The request was carried out, and will be charged for, but its charge is not stored yet, "+
			"so its response is withheld. A retry would be carried out and charged again.")
	NotRecorded = New(http.StatusServiceUnavailable, "store_unavailable",
		"The request was carried out, but its result is not stored yet. "+
			"Retry with the same idempotency key to get it.").retryAfter(time.Second)
)

// TokenInvalid refuses a JWT. cause completes the sentence "The token ...".
func TokenInvalid(cause string) *Problem {
	return New(http.StatusUnauthorized, "token_invalid", "The token %s. Get a new one.", cause)
}

// Forbidden refuses a known caller who lacks something, which it names.
func Forbidden(needs string) *Problem {
	return New(http.StatusForbidden, "forbidden", "This request needs %s.", needs)
}

// IPNotAllowed refuses a key that is used from an address which it does not allow.
func IPNotAllowed(ip string) *Problem {
	return New(http.StatusForbidden, "ip_not_allowed",
		"This API key works only from the addresses that it was made for, and %q is not one of them.", ip)
}

// RateLimited refuses a request that would pass the limit of n in window.
func RateLimited(n int64, window, wait time.Duration) *Problem {
	return New(http.StatusTooManyRequests, "rate_limit_exceeded",
		"This request would exceed the limit of %d in %s. Retry in %d s.", n, window, Seconds(wait)).retryAfter(wait)
}

// TooManyAtOnce refuses a request that comes while n others are running.
func TooManyAtOnce(n int64) *Problem {
	return New(http.StatusTooManyRequests, "concurrency_limit_exceeded",
		"This request would exceed the limit of %d running at once. "+
			"Retry when one has ended.", n).retryAfter(time.Second)
}

// TemporarilyBlocked refuses a caller whom a guard has stopped for a time.
func TemporarilyBlocked(wait time.Duration) *Problem {
	return New(http.StatusTooManyRequests, "temporarily_blocked",
		"There have been too many failed or automated requests like this one. "+
			"Retry in %d s.", Seconds(wait)).retryAfter(wait)
}

// IsBadCredential reports whether p refuses a credential that was presented.
func (p *Problem) IsBadCredential() bool {
	return p.Status == http.StatusUnauthorized && p.Code != CredentialsMissing.Code && p != AccountInactive
}

// PaymentRequired refuses an account that owes money, or is suspended. reason names the cause and the remedy.
func PaymentRequired(reason, dashboardURL string) *Problem {
	p := New(http.StatusPaymentRequired, "payment_required", "%s", reason)
	p.DashboardURL = dashboardURL
	return p
}

// RequestUnreadable refuses a call to a model. cause completes the sentence "The request ...".
func RequestUnreadable(cause error) *Problem {
	return New(http.StatusBadRequest, "request_unreadable",
		"The request %v, so its cost cannot be told. Send plain JSON, with each member once.", cause)
}

// ModelNotOffered refuses a call to a model that has no price.
func ModelNotOffered(model string) *Problem {
	if model == "" {
		return New(http.StatusBadRequest, "model_not_offered",
			"The request names no model. Name one that this API offers.")
	}
	return New(http.StatusBadRequest, "model_not_offered",
		"The model %q has no price here. Name one that this API offers.", model)
}

// SignatureInvalid refuses a webhook event.
func SignatureInvalid(cause error) *Problem {
	return New(http.StatusBadRequest, "signature_invalid",
		"The Stripe-Signature header %v. Check the endpoint's signing secret.", cause)
}

// StripeFailed answers a request that needed a call to Stripe.
func StripeFailed(cause error) *Problem {
	return New(http.StatusBadGateway, "stripe_failed", "The call to Stripe failed: %v", cause)
}

// MethodNotAllowed refuses a method that is not among those listed.
func MethodNotAllowed(allowed string) *Problem {
	p := New(http.StatusMethodNotAllowed, "method_not_allowed", "This route takes %s.", allowed)
	p.Allow = allowed
	return p
}

// IdempotencyKeyMissing refuses a request that lacks the named header.
func IdempotencyKeyMissing(header string) *Problem {
	return New(http.StatusBadRequest, "idempotency_key_missing",
		"This request needs the header %s, with a value that is new for each operation, such as a UUID.", header)
}

// IdempotencyKeyInvalid refuses a malformed key.
func IdempotencyKeyInvalid(cause error) *Problem {
	return New(http.StatusBadRequest, "idempotency_key_invalid",
		"The idempotency key %v. Send one key of 1 to 255 printable ASCII characters.", cause)
}

// IdempotencyKeyReused refuses a key that first came with another request.
func IdempotencyKeyReused(status int, differs string) *Problem {
	return New(status, "idempotency_key_reused",
		"This idempotency key was first sent with another %s. Repeat that request exactly, or use a new key.", differs)
}

// ResponseNotStored answers a retry whose first response could not be kept.
func ResponseNotStored(firstStatus int) *Problem {
	return New(http.StatusConflict, "idempotency_response_not_stored",
		"The first request with this idempotency key ended with status %d, but its response was too large to keep, "+
			"or has been dropped to make room. "+
			"It will not run again: fetch its result another way.", firstStatus)
}

// TooLarge refuses a body of more than limit bytes.
func TooLarge(limit int64) *Problem {
	return New(http.StatusRequestEntityTooLarge, "request_too_large",
		"The request body is over the limit of %d bytes. Send a smaller one.", limit)
}

// Seconds rounds d up, so that a client that waits that long has waited enough.
func Seconds(d time.Duration) int64 { return int64((d + time.Second - 1) / time.Second) }
