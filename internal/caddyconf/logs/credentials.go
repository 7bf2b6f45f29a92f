package logs

import (
	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"github.com/caddy-tollgate/tollgate/internal/auth/credential"
	"github.com/caddy-tollgate/tollgate/internal/caddyconf"
)

// WarnOfCredentials warns of each place that a reader takes credentials from, and that
// Caddy's logs would print. That is all we can do: Caddy copies a request for its logs
// before any handler runs.
func WarnOfCredentials(ctx caddy.Context, warnings *caddyconf.Warnings, reader *credential.Reader) {
	const advice = "Caddy's access and error logs print %s, with any credential in it; " +
		"give every log this filter, with each brace at the end of a line, " +
		"starting in the global options with: log default { format filter { %s } }"

	headers := []string{reader.Header}
	if reader.Sessions != nil {
		headers = append(headers, reader.Sessions.Header())
	}
	if reader.Subprotocol != "" {
		headers = append(headers, credential.SubprotocolHeader)
	}
	srv, _ := ctx.Value(caddyhttp.ServerCtxKey).(*caddyhttp.Server)
	redacts := srv == nil || srv.Logs == nil || !srv.Logs.ShouldLogCredentials
	if !redacts {
		headers = append(headers, "Authorization")
	}
	for _, name := range headers {
		if name != "" && isLogged(ctx, "request", "headers", name) {
			warnings.Add(advice, "the header "+name, "request>headers>"+name+" delete")
		}
	}
	if reader.Query != "" && isLogged(ctx, "request", "uri") {
		warnings.Add(advice, "the query parameter "+reader.Query, "request>uri query { delete "+reader.Query+" }")
	}
}

// isLogged reports whether any of the HTTP server's logs has no filter on a field. A module
// cannot read the logs' config, so this has their encoders take the field, and writes nothing.
func isLogged(ctx caddy.Context, path ...string) (logged bool) {
	ctx.Logger(new(caddyhttp.App)).Core().With([]zapcore.Field{zap.Inline(probe{path, &logged})})
	return logged
}

// probe stands for a value at a path in a log line. An encoder asks for its JSON, unless
// it has a filter for that path, which is given it as a fmt.Stringer.
type probe struct {
	path   []string
	logged *bool
}

func (p probe) MarshalLogObject(enc zapcore.ObjectEncoder) error {
	if len(p.path) > 1 {
		return enc.AddObject(p.path[0], probe{p.path[1:], p.logged})
	}
	return enc.AddReflected(p.path[0], probeValue{p.logged})
}

type probeValue struct{ logged *bool }

func (probeValue) String() string { return "" }

func (v probeValue) MarshalJSON() ([]byte, error) {
	*v.logged = true
	return []byte("null"), nil
}
