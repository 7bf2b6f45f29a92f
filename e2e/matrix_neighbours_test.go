package e2e

import (
	"go/ast"
	"go/parser"
	"go/token"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

// neighbour is some of Caddy's own config, which the matrix puts beside ours. In its text,
// ASIDE is a second server, DEAD an address that refuses connections, and FILES a
// directory. @stop matches the requests that it is to end.
type neighbour struct {
	name string
	// directives go among ours, site at the top of the site, and options in the proxy.
	directives, site, options string
	// late says that the default order puts the directives after api_idempotency.
	late bool
	// stops is what a retry gets, after the directives have ended a request behind its claim.
	stops outcome
	// except holds the outcomes that differ from the usual, by the name of the ending.
	except map[string]outcome
}

var (
	// answeredHere is a response of Caddy's own, which is stored like any other.
	answeredHere = outcome{retry: replayed, charged: 1}
	redirected   = outcome{retry: replayed}
	// bodyUnread is for a neighbour that answers in place of the upstream's success.
	bodyUnread = map[string]outcome{"large": stored, "short": stored}
)

var neighbours = []neighbour{
	{name: "none"},

	// These wrap, copy or rewrite.
	{name: "notes", directives: `tracing; map {path} {kind} { default any }; vars note 1
		fs default; root * FILES; log_append note 1
		skip_log; log_skip; log_name access; log_level debug; timeouts { read_timeout 1m }; push; acme_server`},
	{name: "headers", directives: `header +X-Early 1; header { X-Late 1; defer }
		request_header X-Added 1; request_header Idempotency-Key {header.X-Key}`},
	{name: "rewrites", directives: `rewrite * /v1{uri}; uri replace v1 v2; try_files {path} /index.php; method PATCH`},
	{name: "body", directives: `request_body { max_size 1MB }`},
	{name: "encode", directives: `encode gzip { minimum_length 1 }`},
	{name: "templates", directives: `templates`},
	{name: "blocks", directives: `handle_path /charges* { route { handle { invoke nothing } } }`},
	{name: "allowed", directives: `forward_auth ASIDE { uri /allow; copy_headers X-User }`},
	{name: "intercept", directives: `intercept {
		@bad status 502 503 504
		handle_response @bad { respond "try again" 200 }
	}`},
	{name: "intercept-error", directives: `intercept { @bad status 503 504; handle_response @bad { error 503 } }`},
	{name: "intercept-read", directives: `intercept {
		@made status 201
		handle_response @made { header -Content-Length; reverse_proxy ASIDE { method GET; rewrite /file } }
	}`},
	{name: "intercept-write", directives: `intercept {
		@some status 201 504
		handle_response @some { reverse_proxy ASIDE }
	}`},

	// These refuse or answer.
	{
		name:       "basic-auth",
		directives: `basic_auth @stop { user ` + passwordHash + ` }; basicauth @stop { user ` + passwordHash + ` }`,
		stops:      neverSent,
	},
	{name: "denied", directives: `forward_auth @stop ASIDE { uri /deny }`, stops: neverSent},
	{name: "unasked", directives: `forward_auth @stop DEAD { uri /allow }`, stops: neverSent},
	{name: "abort", directives: `abort @stop`, stops: neverSent},
	{name: "error", directives: `error @stop 500`, stops: neverSent},
	{name: "no-upstream", directives: `reverse_proxy @stop`, stops: neverSent},
	{name: "no-file", directives: `file_server @stop { root FILES }`, stops: neverSent},
	{name: "no-php", directives: `php_fastcgi @stop DEAD { root FILES }`, stops: neverSent},
	{name: "respond-504", directives: `respond @stop 504`, stops: neverSent},
	{name: "respond", directives: `respond @stop "done" 200`, late: true, stops: answeredHere},
	{name: "metrics", directives: `metrics @stop`, late: true, stops: outcome{retry: notStored, charged: 1}},
	{name: "redir", directives: `redir @stop /elsewhere 307`, stops: redirected},

	// Error routes get a request after we have returned.
	{name: "error-page", site: `handle_errors { reverse_proxy ASIDE { method GET; rewrite /page } }`},
	{
		name: "error-write", site: `handle_errors { reverse_proxy ASIDE }`,
		directives: `forward_auth ASIDE { uri /allow }`,
	},

	// Options of the proxy.
	{name: "plain-options", options: `flush_interval -1; stream_buffer_size 4KiB
		stream_timeout 1h; stream_close_delay 1s; verbose_logs
		proxy_status_name gate; trusted_proxies private_ranges; header_down +X-Down 1; rewrite /v1{uri}; method PUT`},
	{name: "as-get", options: `method GET`},
	{name: "adds-key", options: `header_up Idempotency-Key {header.Tollgate-Idempotency-Key}`},
	{name: "buffers", options: `request_buffers 1MB; response_buffers 1MB`},
	{name: "dynamic", options: `dynamic a 127.0.0.1 {header.X-Port}`},
	{name: "health", options: `lb_policy first; to DEAD; health_uri /health; health_path /health
		health_upstream ASIDE; health_headers { X-Check 1 }
		health_method GET; health_request_body x; health_interval 1s
		health_timeout 1s; health_status 200; health_body aside
		health_follow_redirects; health_passes 1; health_fails 1000000; max_fails 1000000; fail_duration 1s
		unhealthy_request_count 1000; unhealthy_status 5xx; unhealthy_latency 1m`},
	{name: "retries", options: `lb_retries 2; lb_try_duration 5s; lb_try_interval 1ms
		lb_retry_match { method POST }; request_buffers 1MB`},
	{
		name:    "retries-by-status",
		options: "lb_retries 1; lb_retry_match { expression `{rp.status_code} >= 500` }; request_buffers 1MB",
		except:  map[string]outcome{"release_on": {retry: runs, executions: 3, charged: 1}},
	},
	{name: "replace-status", options: `@bad status 5xx; replace_status @bad 200`},
	{name: "response-respond", options: `@bad status 5xx; handle_response @bad { respond 503 }`},
	{name: "response-error", options: `@bad status 5xx; handle_response @bad { error 503 }`},
	{name: "response-copy", options: `handle_response { copy_response_headers { exclude Server }; copy_response 202 }`},
	{name: "response-write", options: `@lost status 504; handle_response @lost { reverse_proxy ASIDE }`},
	{
		name:    "response-read",
		options: `@good status 2xx; handle_response @good { reverse_proxy ASIDE { method GET; rewrite /file } }`,
		except:  bodyUnread,
	},
	{name: "response-refusal", options: `@good status 2xx; handle_response @good { error 403 }`, except: bodyUnread},
}

// passwordHash is that of "secret".
const passwordHash = "$2a$04$sfgtWIRLffzLOTWBWyEf5OY7Jjifxm0Hod.HWqCii.1iP08MO/c3O"

func TestMatrixKnowsEveryDirectiveAndProxyOption(t *testing.T) {
	t.Parallel()
	out, err := exec.Command("go", "list", "-m", "-f", "{{.Dir}}", "github.com/caddyserver/caddy/v2").Output()
	rig.Must(t, err)
	caddy := strings.TrimSpace(string(out))

	// health_port would send checks to a port that no test owns, and is health_upstream but for that.
	directives, options := []string{"route"}, []string{"transport", "health_port"}
	for _, n := range neighbours {
		directives = append(directives, firstWords(n.directives+"; "+n.site+"; "+n.options)...)
		options = append(options, firstWords(n.options)...)
	}
	for _, c := range []struct {
		file, declaration string
		known             []string
		atLeast           int
	}{
		{"caddyconfig/httpcaddyfile/directives.go", "defaultDirectiveOrder", directives, 35},
		{"modules/caddyhttp/reverseproxy/caddyfile.go", "UnmarshalCaddyfile", options, 35},
	} {
		names := namesIn(t, filepath.Join(caddy, c.file), c.declaration)
		rig.Equal(t, "enough names were found in "+c.file, len(names) >= c.atLeast, true)
		for _, name := range names {
			if !slices.Contains(c.known, name) {
				t.Errorf("Caddy has %s, which no neighbour in the matrix uses", name)
			}
		}
	}
}

func firstWords(text string) (words []string) {
	for line := range strings.Lines(rig.Lines(text)) {
		if fields := strings.Fields(line); len(fields) > 0 {
			words = append(words, fields[0])
		}
	}
	return words
}

// namesIn returns the strings that a file's first declaration of a name lists, or has
// as the cases of a switch on d.Val().
func namesIn(t *testing.T, file, declaration string) (names []string) {
	parsed, err := parser.ParseFile(token.NewFileSet(), file, nil, 0)
	rig.Must(t, err)
	add := func(list []ast.Expr) {
		for _, item := range list {
			if literal, ok := item.(*ast.BasicLit); ok {
				name, _ := strconv.Unquote(literal.Value)
				names = append(names, name)
			}
		}
	}
	inside := false
	for node := range ast.Preorder(parsed) {
		switch n := node.(type) {
		case *ast.FuncDecl:
			inside = n.Name.Name == declaration && names == nil
		case *ast.ValueSpec:
			if n.Names[0].Name == declaration {
				add(n.Values[0].(*ast.CompositeLit).Elts)
			}
		case *ast.SwitchStmt:
			if _, onCall := n.Tag.(*ast.CallExpr); inside && onCall && names == nil {
				for _, clause := range n.Body.List {
					add(clause.(*ast.CaseClause).List)
				}
			}
		}
	}
	return names
}
