package httpstatus

import (
	"net/http"
	"strconv"
	"strings"
)

// GRPCHeader is the trailer in which gRPC gives its outcome. With no body it is a header.
const GRPCHeader = "Grpc-Status"

// IsGRPC reports whether a media type is gRPC's own. gRPC-Web's is not.
func IsGRPC(contentType string) bool {
	rest, ok := strings.CutPrefix(contentType, "application/grpc")
	return ok && (rest == "" || rest[0] == '+' || rest[0] == ';')
}

// ofCode is the mapping of google.rpc.Code.
var ofCode = [...]int{
	0:  http.StatusOK,
	1:  ClientClosed,
	2:  http.StatusInternalServerError,
	3:  http.StatusBadRequest,
	4:  http.StatusGatewayTimeout,
	5:  http.StatusNotFound,
	6:  http.StatusConflict,
	7:  http.StatusForbidden,
	8:  http.StatusTooManyRequests,
	9:  http.StatusBadRequest,
	10: http.StatusConflict,
	11: http.StatusBadRequest,
	12: http.StatusNotImplemented,
	13: http.StatusInternalServerError,
	14: http.StatusServiceUnavailable,
	15: http.StatusInternalServerError,
	16: http.StatusUnauthorized,
}

// OfGRPC returns the status that a grpc-status stands for. As in gRPC's clients, a
// code that is not known counts as UNKNOWN.
func OfGRPC(code string) int {
	if n, err := strconv.Atoi(code); err == nil && n >= 0 && n < len(ofCode) {
		return ofCode[n]
	}
	return http.StatusInternalServerError
}
