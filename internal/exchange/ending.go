package exchange

import (
	"net/http"

	"github.com/caddy-tollgate/tollgate/internal/problem/httpstatus"
)

// Evidence is what is known of a request when it ends.
type Evidence struct {
	// Sent says that the request may have reached an upstream, or a handler that carried it out.
	Sent bool
	// Status is the upstream's own status, whatever other directives made of it, or zero if
	// none came. For gRPC it is the HTTP status that the grpc-status stands for.
	Status int
	// Whole says that the response came to its end.
	Whole bool
	// Abandoned says that we cut the response off, some time after its client had left.
	Abandoned bool
	// HeldUp says that the client was slow to read the response, which can make an upstream give up.
	HeldUp bool
	// Refused says that one of our directives turned the request away, and Limited that
	// it was a rate limit.
	Refused, Limited bool
}

// Terms are what the directives that a request has met say of its ending.
type Terms struct {
	// Keyed says that there is a claim, so that the client can ask for the response again.
	Keyed bool
	// ByBody says that the cost is read from the response, each part of which is worth something.
	ByBody              bool
	ReleaseOn, ChargeOn httpstatus.Set
}

// Ending is what becomes of all that a request has taken.
type Ending struct {
	Claim     ClaimEnding
	Hold      HoldEnding
	Admission AdmissionEnding
}

// ClaimEnding is what becomes of an idempotency key.
type ClaimEnding uint8

// The endings of a claim.
const (
	// Unknown holds the key, with no response to replay.
	Unknown ClaimEnding = iota
	// Release frees the key for a new execution.
	Release
	// Store keeps the response for replay.
	Store
)

// HoldEnding is what becomes of the cost that was held.
type HoldEnding uint8

// The endings of a hold.
const (
	Refund HoldEnding = iota
	Charge
)

// AdmissionEnding is what becomes of what rate limits have spent.
type AdmissionEnding uint8

// The endings of an admission.
const (
	Keep AdmissionEnding = iota
	GiveBack
)

// Decide is the table of how a request ends. The first row that fits applies.
func Decide(seen Evidence, terms Terms) Ending {
	byStatus := Refund
	if terms.ChargeOn.Match(seen.Status) && !seen.Refused {
		byStatus = Charge
	}
	// Nobody pays for a keyed request whose response can never be had.
	ifDelivered := byStatus
	if terms.Keyed {
		ifDelivered = Refund
	}

	switch {
	case !seen.Sent && seen.Limited:
		// Otherwise one caller's refusals could use up a limit that all share.
		return Ending{Claim: Release, Hold: Refund, Admission: GiveBack}
	case !seen.Sent:
		return Ending{Claim: Release, Hold: Refund, Admission: Keep}
	case seen.Status == 0:
		return Ending{Claim: Unknown, Hold: Refund, Admission: Keep}
	case releases(terms.ReleaseOn, seen.Status):
		return Ending{Claim: Release, Hold: byStatus, Admission: Keep}
	case !seen.Whole && (seen.Abandoned || seen.HeldUp || terms.ByBody):
		// Leaving or stalling must not make a stream free. Nor must a key, if the stream is paid for by its length.
		return Ending{Claim: Unknown, Hold: byStatus, Admission: Keep}
	case !seen.Whole, isGatewayError(seen.Status), seen.Refused:
		return Ending{Claim: Unknown, Hold: ifDelivered, Admission: Keep}
	default:
		return Ending{Claim: Store, Hold: byStatus, Admission: Keep}
	}
}

// releases reports whether an upstream says, with a status, that the request may be sent again.
func releases(releaseOn httpstatus.Set, status int) bool {
	if releaseOn.Names(status) {
		return true
	}
	return releaseOn.Match(status) && !isGatewayError(status)
}

// isGatewayError reports whether a status is from a gateway behind us, which does not
// know the outcome either.
func isGatewayError(status int) bool {
	return status == http.StatusBadGateway || status == http.StatusGatewayTimeout
}
