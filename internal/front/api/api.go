// Package api translates between HTTP and the operations in ops.Routes: it serves them, and makes the
// requests for them. Who may call an operation, and with what, is for the operation to decide.
package api

import (
	"context"
	"encoding/json"
	"io"
	"net/http"
	"net/url"
	"strings"

	"github.com/caddy-tollgate/tollgate/internal/ops"
	"github.com/caddy-tollgate/tollgate/internal/problem"
)

// Handler serves the admin API to one actor.
type Handler struct {
	Ops   *ops.Service
	Actor ops.Actor
	// LogChange, unless nil, is told of each export, and of each change that was made, or may
	// have been, with the ID of what the change made.
	LogChange func(id string, err error)
}

type handlerKey struct{}

var (
	mux        = newMux()
	errNoRoute = &ops.Error{Code: ops.NotFound, Message: "There is no such route."}
)

func newMux() *http.ServeMux {
	mux := http.NewServeMux()
	methods := make(map[string][]string)
	for _, route := range ops.Routes {
		mux.HandleFunc(route.Pattern(), func(w http.ResponseWriter, r *http.Request) {
			r.Context().Value(handlerKey{}).(*Handler).serve(w, r, &route)
		})
		methods[route.Path] = append(methods[route.Path], route.Method)
	}
	unmatched := http.NewServeMux()
	for path, allowed := range methods {
		unmatched.HandleFunc(path, func(w http.ResponseWriter, _ *http.Request) {
			refuse(w, problem.MethodNotAllowed(strings.Join(allowed, ", ")))
		})
	}
	unmatched.HandleFunc("/", func(w http.ResponseWriter, _ *http.Request) { refuse(w, errNoRoute) })
	mux.Handle("/", unmatched)
	return mux
}

// ServeHTTP serves a request whose path is relative to where the API is mounted.
func (h *Handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if strings.Contains(r.URL.EscapedPath(), "//") || !strings.HasPrefix(r.URL.Path, "/") {
		refuse(w, errNoRoute) // the mux would redirect to a path outside the mount
		return
	}
	// The mux takes a segment of %2F for a trailing slash, so it is given each segment escaped twice.
	segments := strings.Split(r.URL.EscapedPath(), "/")
	for i, segment := range segments {
		segments[i] = escapeSegment(unescapeSegment(segment))
	}
	r = r.WithContext(context.WithValue(r.Context(), handlerKey{}, h))
	r.URL = &url.URL{Path: strings.Join(segments, "/"), RawQuery: r.URL.RawQuery}
	mux.ServeHTTP(w, r)
}

func (h *Handler) serve(w http.ResponseWriter, r *http.Request, route *ops.Route) {
	input, err := readInput(w, r, route)
	if err != nil {
		refuseRequest(w, r, route, err)
		return
	}
	output, err := route.Call(r.Context(), h.Ops, h.Actor, input)
	stream, isExport := output.(ops.Stream)
	if h.LogChange != nil && (route.Method != http.MethodGet || isExport) && !ops.IsRefusal(err) {
		h.LogChange(madeID(output), err)
	}
	if err != nil {
		refuseRequest(w, r, route, err)
		return
	}
	w.Header().Set("Cache-Control", "no-store")
	if isExport {
		sendStream(w, stream)
		return
	}
	status := SuccessStatus(route)
	if health, ok := output.(ops.Health); ok && health.Error != "" {
		status = http.StatusServiceUnavailable
	}
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(output) // fails only if the client has left
}

func refuseRequest(w http.ResponseWriter, r *http.Request, route *ops.Route, err error) {
	if route.Upload != nil {
		_, _ = io.Copy(io.Discard, r.Body) // a client that is still sending would miss the refusal
	}
	refuse(w, err)
}

// SuccessStatus returns the status with which a route succeeds.
func SuccessStatus(route *ops.Route) int {
	if route.Creates {
		return http.StatusCreated
	}
	return http.StatusOK
}

func madeID(output any) string {
	switch output := output.(type) {
	case ops.Key:
		return output.ID
	case ops.Session:
		return output.ID
	case ops.Granted:
		return output.ID
	case ops.BlockOrCount:
		if output.Block != nil {
			return output.ID
		}
	}
	return ""
}
