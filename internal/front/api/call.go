package api

import (
	"bytes"
	"context"
	"encoding/json"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"
)

// Input is what a call gives an operation, besides the values of its path.
type Input struct {
	Query url.Values
	// Body is sent as JSON, unless it is nil.
	Body any
}

// Call carries out an operation for a caller in this process. operation is as the audit names it, such as
// "DELETE /keys/{id}", and values fill its path in. T must be the type of its answer.
func Call[T any](ctx context.Context, api *API, operation string, in Input, values ...string) (answer T, err error) {
	method, path, _ := strings.Cut(operation, " ")
	route := Routes[slices.IndexFunc(Routes, func(r Route) bool { return r.Method == method && r.Path == path })]
	var body []byte
	if in.Body != nil {
		if body, err = json.Marshal(in.Body); err != nil {
			return answer, check(err)
		}
	}
	r := (&http.Request{Method: method, Pattern: operation, URL: &url.URL{RawQuery: in.Query.Encode()}, Body: io.NopCloser(bytes.NewReader(body))}).WithContext(ctx)
	for segment := range strings.SplitSeq(path, "/") {
		if name := strings.Trim(segment, "{}"); name != segment {
			r.SetPathValue(name, values[0])
			values = values[1:]
		}
	}
	result, err := route.run(api, r)
	if err != nil {
		return answer, err
	}
	return result.(T), nil
}
