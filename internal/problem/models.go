package problem

import (
	"cmp"
	"net/http"
	"strconv"
	"time"
)

type modelError struct {
	Message string `json:"message"`
	Type    string `json:"type"`
	Code    string `json:"code"`
}

type openAIBody struct {
	Error struct {
		modelError
		Param *string `json:"param"`
	} `json:"error"`
}

type anthropicBody struct {
	Type      string     `json:"type"`
	Error     modelError `json:"error"`
	RequestID string     `json:"request_id"`
}

// modelErrorTypes holds the types that OpenAI and Anthropic give their errors, by status.
var modelErrorTypes = map[int]struct{ openAI, anthropic string }{
	http.StatusUnauthorized:          {"authentication_error", "authentication_error"},
	http.StatusPaymentRequired:       {"insufficient_quota", "billing_error"},
	http.StatusForbidden:             {"permission_error", "permission_error"},
	http.StatusRequestEntityTooLarge: {"invalid_request_error", "request_too_large"},
	http.StatusTooManyRequests:       {"rate_limit_error", "rate_limit_error"},
	http.StatusBadGateway:            {"server_error", "api_error"},
	http.StatusServiceUnavailable:    {"server_error", "api_error"},
}

func (p *Problem) modelError(kind string) modelError {
	return modelError{Message: p.messageWithURL(), Type: cmp.Or(kind, "invalid_request_error"), Code: p.Code}
}

func (p *Problem) openAIBody() (body openAIBody) {
	body.Error.modelError = p.modelError(modelErrorTypes[p.Status].openAI)
	return body
}

func (p *Problem) anthropicBody(requestID string) anthropicBody {
	return anthropicBody{Type: "error", Error: p.modelError(modelErrorTypes[p.Status].anthropic), RequestID: requestID}
}

// adviseModelSDK stops the retries that OpenAI's and Anthropic's SDKs would make of any 409, 429 or 5xx,
// unless a retry can pass. They wait a minute at most.
func (p *Problem) adviseModelSDK(h http.Header) {
	h.Set("X-Should-Retry", strconv.FormatBool(p.RetryAfter > 0 && p.RetryAfter <= time.Minute))
}
