package problem

import (
	"fmt"
	"net/http"
	"strconv"
	"strings"

	"github.com/caddy-tollgate/tollgate/internal/problem/httpstatus"
)

// WantsGRPC reports whether r is a gRPC call. A gRPC refusal has the status 200, which
// a proxy that asks us for permission would take for a yes. Such a proxy passes the
// client's media type on, so that alone is not enough.
func WantsGRPC(r *http.Request) bool {
	return r.ProtoMajor >= 2 && r.Method == http.MethodPost && httpstatus.IsGRPC(r.Header.Get("Content-Type"))
}

// WriteGRPC answers a gRPC call with p, as a response that has only trailers. With
// keepStatus it has p's own HTTP status too, which a client reads only if there is no
// gRPC status: that is for a response which a handler could otherwise take for a success.
func (p *Problem) WriteGRPC(w http.ResponseWriter, keepStatus bool) {
	h := w.Header()
	p.SetHeaders(h)
	message := p.Error()
	if p.DashboardURL != "" {
		message += " See " + p.DashboardURL
	}
	h.Set("Content-Type", "application/grpc")
	h.Set(httpstatus.GRPCHeader, strconv.Itoa(p.grpcCode()))
	h.Set("Grpc-Message", percentEncode(message))
	if keepStatus {
		w.WriteHeader(p.Status)
	} else {
		w.WriteHeader(http.StatusOK)
	}
}

// The codes of google.rpc.Code that refusals have.
const (
	grpcInvalidArgument    = 3
	grpcPermissionDenied   = 7
	grpcResourceExhausted  = 8
	grpcFailedPrecondition = 9
	grpcAborted            = 10
	grpcUnimplemented      = 12
	grpcInternal           = 13
	grpcUnavailable        = 14
	grpcUnauthenticated    = 16
)

func (p *Problem) grpcCode() int {
	switch p.Status {
	case http.StatusUnauthorized:
		return grpcUnauthenticated
	case http.StatusForbidden:
		return grpcPermissionDenied
	case http.StatusMethodNotAllowed:
		return grpcUnimplemented
	case http.StatusPaymentRequired, http.StatusConflict:
		if p.RetryAfter > 0 {
			return grpcAborted
		}
		return grpcFailedPrecondition // which tells a client not to retry
	case http.StatusRequestEntityTooLarge, http.StatusTooManyRequests:
		return grpcResourceExhausted
	case http.StatusServiceUnavailable:
		if p.RetryAfter > 0 {
			return grpcUnavailable
		}
		return grpcInternal
	default:
		return grpcInvalidArgument
	}
}

func percentEncode(text string) string {
	var b strings.Builder
	for _, c := range []byte(text) {
		if c < ' ' || c > '~' || c == '%' {
			fmt.Fprintf(&b, "%%%02X", c)
		} else {
			b.WriteByte(c)
		}
	}
	return b.String()
}
