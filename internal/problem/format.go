package problem

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strconv"
	"strings"
)

// Format is the shape of a refusal's body.
type Format string

// The formats. Under Caddy the body is left to the server's error routes.
const (
	RFC9457   Format = "problem"
	Flat      Format = "flat"
	Stripe    Format = "stripe"
	OpenAI    Format = "openai"
	Anthropic Format = "anthropic"
	Caddy     Format = "caddy"
)

// ParseFormat returns the named format, or RFC9457 for no name.
func ParseFormat(name string) (Format, error) {
	switch f := Format(name); f {
	case "":
		return RFC9457, nil
	case RFC9457, Flat, Stripe, OpenAI, Anthropic, Caddy:
		return f, nil
	}
	return "", fmt.Errorf("unknown error format %q: use problem, flat, stripe, openai, anthropic or caddy", name)
}

// Details is the body of a refusal in the RFC9457 format.
type Details struct {
	Type         string   `json:"type"`
	Title        string   `json:"title"`
	Status       int      `json:"status"`
	Detail       string   `json:"detail"`
	Code         string   `json:"code"`
	RequestID    string   `json:"request_id,omitempty"`
	DashboardURL string   `json:"dashboard_url,omitempty"`
	Plans        []string `json:"plans,omitempty"`
}

type flatBody struct {
	Error        string   `json:"error"`
	Message      string   `json:"message"`
	DashboardURL string   `json:"dashboard_url,omitempty"`
	Plans        []string `json:"plans,omitempty"`
}

type stripeBody struct {
	Error stripeError `json:"error"`
}

type stripeError struct {
	Type    string `json:"type"`
	Code    string `json:"code"`
	Message string `json:"message"`
}

// SetHeaders sets the headers that p carries in every format.
func (p *Problem) SetHeaders(h http.Header) {
	if p.RetryAfter > 0 {
		h.Set("Retry-After", strconv.FormatInt(Seconds(p.RetryAfter), 10))
	}
	if p.Allow != "" {
		h.Set("Allow", p.Allow)
	}
	switch {
	case p == NotCharged:
		// Stripe's, OpenAI's and Anthropic's SDKs retry any 503, unless they are told not to.
		h.Del("Retry-After")
		h.Set("Stripe-Should-Retry", "false")
		h.Set("X-Should-Retry", "false")
	case p.Scope != "":
		h.Set("WWW-Authenticate", `Bearer error="insufficient_scope", scope=`+strconv.Quote(p.Scope))
	case p.Code == CredentialsMissing.Code:
		h.Set("WWW-Authenticate", "Bearer")
	case p.Status == http.StatusUnauthorized:
		h.Set("WWW-Authenticate", `Bearer error="invalid_token"`)
	}
}

// Write answers a request with p.
func (p *Problem) Write(w http.ResponseWriter, format Format, requestID string) {
	h := w.Header()
	p.SetHeaders(h)
	h.Set("Content-Type", "application/json")
	h.Set("Cache-Control", "no-store")

	var body any
	switch format {
	case Flat:
		body = flatBody{Error: p.Code, Message: p.Message, DashboardURL: p.DashboardURL, Plans: p.Plans}
	case Stripe:
		body = stripeBody{Error: p.stripeError()}
		// Stripe's SDKs ignore Retry-After, and read the request's ID from their own header.
		h.Set("Stripe-Should-Retry", strconv.FormatBool(p.RetryAfter > 0 && p.Status != http.StatusTooManyRequests))
		h.Set("Request-Id", requestID)
	case OpenAI:
		body = p.openAIBody()
		p.adviseModelSDK(h)
	case Anthropic:
		body = p.anthropicBody(requestID)
		p.adviseModelSDK(h)
		h.Set("Request-Id", requestID)
	default:
		body = Details{
			Type:         "about:blank",
			Title:        http.StatusText(p.Status),
			Status:       p.Status,
			Detail:       p.Message,
			Code:         p.Code,
			RequestID:    requestID,
			DashboardURL: p.DashboardURL,
			Plans:        p.Plans,
		}
		h.Set("Content-Type", "application/problem+json")
	}
	h.Set("X-Content-Type-Options", "nosniff")
	w.WriteHeader(p.Status)
	enc := json.NewEncoder(w)
	enc.SetEscapeHTML(false)
	_ = enc.Encode(body) // fails only if the client has left
}

func (p *Problem) stripeError() stripeError {
	e := stripeError{Type: "invalid_request_error", Code: p.Code, Message: p.messageWithURL()}
	switch {
	case strings.HasPrefix(p.Code, "idempotency_"):
		e.Type = "idempotency_error"
	case p.Status >= http.StatusInternalServerError:
		e.Type = "api_error"
	}
	return e
}

// messageWithURL is for the shapes that have no member for the dashboard's URL.
func (p *Problem) messageWithURL() string {
	if p.DashboardURL == "" {
		return p.Message
	}
	return p.Message + " See " + p.DashboardURL
}
