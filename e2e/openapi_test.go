package e2e

import (
	"cmp"
	"encoding"
	"encoding/csv"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/getkin/kin-openapi/openapi3"
	"github.com/spf13/cobra"

	"github.com/caddy-tollgate/tollgate/internal/front/api"
	"github.com/caddy-tollgate/tollgate/internal/front/cli"
	"github.com/caddy-tollgate/tollgate/internal/ops"
	"github.com/caddy-tollgate/tollgate/internal/problem"
	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

var jsonTypes = map[reflect.Kind]string{
	reflect.Bool: "boolean", reflect.Int: "integer", reflect.Int64: "integer", reflect.String: "string",
	reflect.Slice: "array", reflect.Map: "object", reflect.Struct: "object",
}

// wantSchemaOf holds a schema against the Go type that is read or written as it.
func wantSchemaOf(t *testing.T, where string, schema *openapi3.Schema, typ reflect.Type, isAnswer bool) {
	t.Helper()
	if strings.HasPrefix(typ.Name(), "Nullable[") {
		rig.Equal(t, where+" can be cleared", schema.Nullable, true)
		typ = typ.Field(1).Type
	}
	if typ.Kind() == reflect.Pointer {
		rig.Equal(t, where+" can be null", schema.Nullable || !isAnswer, true)
		typ = typ.Elem()
	}
	if len(schema.AllOf) == 1 {
		schema = schema.AllOf[0].Value
	}
	kind := jsonTypes[typ.Kind()]
	switch {
	case typ == reflect.TypeFor[ops.BlockOrCount]():
		for i, choice := range schema.OneOf {
			wantSchemaOf(t, where, choice.Value, typ.Field(i).Type.Elem(), isAnswer)
		}
		rig.Equal(t, where+" choices", len(schema.OneOf), typ.NumField())
		return
	case typ == reflect.TypeFor[json.RawMessage]():
		kind = "object"
	case typ == reflect.TypeFor[ops.Duration]() || typ.Implements(reflect.TypeFor[encoding.TextMarshaler]()):
		kind = "string"
	case typ.Kind() == reflect.Slice:
		wantSchemaOf(t, where+"[]", schema.Items.Value, typ.Elem(), isAnswer)
	case typ.Kind() == reflect.Struct:
		wantPropertiesOf(t, where, schema, typ, isAnswer)
	}
	rig.Equal(t, where+" is of type "+kind, schema.Type.Is(kind), true)
}

func wantPropertiesOf(t *testing.T, where string, schema *openapi3.Schema, typ reflect.Type, isAnswer bool) {
	t.Helper()
	unmet := maps.Clone(schema.Properties)
	for _, field := range reflect.VisibleFields(typ) {
		if name, option, _ := strings.Cut(field.Tag.Get("json"), ","); name != "" {
			rig.Equal(t, where+" has "+name, unmet[name] != nil, true)
			required := slices.Contains(schema.Required, name)
			rig.Equal(t, where+"."+name+" is required if always there", !isAnswer || required == (option == ""), true)
			wantSchemaOf(t, where+"."+name, unmet[name].Value, field.Type, isAnswer)
			delete(unmet, name)
		}
	}
	rig.Equal(t, where+" has too many properties", fmt.Sprint(slices.Sorted(maps.Keys(unmet))), "[]")
}

func loadOpenAPI(t *testing.T) *openapi3.T {
	t.Helper()
	doc, err := openapi3.NewLoader().LoadFromFile("../docs/openapi.yaml")
	rig.Must(t, err)
	rig.Must(t, doc.Validate(t.Context()))
	return doc
}

func TestOpenAPIAgreesWithTheRoutes(t *testing.T) {
	t.Parallel()
	doc := loadOpenAPI(t)
	operations := 0
	for _, path := range doc.Paths.Map() {
		operations += len(path.Operations())
	}
	rig.Equal(t, "operations", operations, len(ops.Routes))

	for _, route := range ops.Routes {
		where, path := route.Pattern(), doc.Paths.Value(route.Path)
		rig.Equal(t, "has "+where, path != nil && path.GetOperation(route.Method) != nil, true)
		op := path.GetOperation(route.Method)
		var query, wantQuery []string
		for _, p := range op.Parameters {
			if p.Value.In == "query" {
				query = append(query, p.Value.Name)
			}
		}
		for _, field := range api.FieldsIn(api.InQuery, route.Input) {
			wantQuery = append(wantQuery, field.Tag.Get(api.InQuery))
		}
		rig.Equal(t, where+" query", fmt.Sprint(query), fmt.Sprint(wantQuery))
		success := op.Responses.Status(api.SuccessStatus(&route))
		rig.Equal(t, where+" has its status", success != nil, true)
		rig.Equal(t, where+" has a body", op.RequestBody != nil, route.Method != "GET" && route.Method != "DELETE")
		if route.Output.Kind() == reflect.Struct {
			wantSchemaOf(t, where, success.Value.Content["application/json"].Schema.Value, route.Output, true)
		}
		if body := api.FieldsIn(api.InBody, route.Input); len(body) > 0 && route.Upload == nil {
			wantSchemaOf(t, where, op.RequestBody.Value.Content["application/json"].Schema.Value, body[0].Type, false)
		}
	}
	wantSchemaOf(t, "KeyRow", doc.Components.Schemas["KeyRow"].Value, reflect.TypeFor[ops.KeyRow](), false)
	wantSchemaOf(t, "Problem", doc.Components.Schemas["Problem"].Value, reflect.TypeFor[problem.Details](), true)
}

func TestAnswersOfARunningCaddyFitTheOpenAPIFile(t *testing.T) {
	t.Parallel()
	doc := loadOpenAPI(t)
	c, _ := startPages(t, rig.Embedded, "")
	call := func(method, pattern, target, body string) {
		t.Helper()
		resp := c.Admin(method, target, body)
		rig.Equal(t, method+" "+target+" succeeds", resp.Status < 300, true)
		var answer any
		resp.Decode(&answer)
		described := doc.Paths.Value(pattern).GetOperation(method).Responses.Status(resp.Status).Value
		if err := described.Content["application/json"].Schema.Value.VisitJSON(answer); err != nil {
			t.Errorf("%s %s: %v", method, target, err)
		}
	}
	key := c.CreateKey(`{"account": "acme", "quota": {"amount": 5, "per": "day"}, "metadata": {"tier": "gold"},
		"limits": [{"requests": 9, "window": "1m"}]}`)
	c.Do(request{Key: key.Secret}).Want(200)
	c.Do(request{Key: "sk_live_wrong"}).Want(401)
	call("POST", "/accounts/{id}/credits", "accounts/acme/credits", `{"id": "gift", "amount": 5}`)
	call("PUT", "/accounts/{id}/invoices/{invoice}", "accounts/acme/invoices/1", `{"status": "paid"}`)
	call("POST", "/accounts/{id}/portal_link", portalLink, "")
	call("POST", "/keys/{id}/rotate", "keys/"+key.ID+"/rotate", "")
	call("POST", "/sessions", "sessions", `{"account": "acme", "subject": "eve"}`)
	call("POST", "/blocks", "blocks", `{"kind": "ip", "value": "192.0.2.1"}`)
	call("POST", "/blocks", "blocks", `{"kind": "ip", "values": ["192.0.2.2"]}`)

	targets := map[string]string{
		"/accounts/{id}/usage": "accounts/acme/usage?by=key",
		"/keys/{id}":           "keys/" + key.ID,
		"/limits":              "limits?account=acme",
		"/operations":          "operations?state=unknown",
		"/sessions":            "sessions?account=acme",
	}
	for _, route := range ops.Routes {
		if route.Method == "GET" && route.Path != "/export" {
			call("GET", route.Path, cmp.Or(targets[route.Path], strings.Replace(route.Path[1:], "{id}", "acme", 1)), "")
		}
	}
}

func examplesUnder(t *testing.T, cmd *cobra.Command) (examples []string) {
	t.Helper()
	rig.Equal(t, cmd.CommandPath()+" has help", cmd.Short != "", true)
	for _, sub := range cmd.Commands() {
		examples = append(examples, examplesUnder(t, sub)...)
	}
	if !cmd.HasSubCommands() {
		rig.Contains(t, cmd.Example, "caddy "+cmd.CommandPath())
		examples = append(examples, strings.Split(cmd.Example, "\n")...)
	}
	return examples
}

// It changes directory, for the files that the examples name, and so is not parallel.
func TestEveryRouteIsCalledByTheExampleOfACommand(t *testing.T) {
	t.Chdir(t.TempDir())
	for name, text := range map[string]string{
		"keys.csv": "key,account\nsk_live_a,acme", "drop.txt": "192.0.2.1", "backup.jsonl": "", "charge.json": "{}",
	} {
		rig.Must(t, os.WriteFile(name, []byte(text), 0o600))
	}
	mux, uncalled, sent := http.NewServeMux(), make(map[string]bool), errors.New("sent")
	for _, route := range ops.Routes {
		mux.Handle(route.Pattern(), http.NotFoundHandler())
		uncalled[route.Pattern()] = true
	}
	newRoot := func() *cobra.Command {
		root := &cobra.Command{Use: "tollgate", Short: "Tollgate", SilenceUsage: true, SilenceErrors: true}
		cli.AddCommands(root, func(method, path string, _ io.Reader) (*http.Response, error) {
			_, pattern := mux.Handler(httptest.NewRequest(method, path, nil))
			rig.Contains(t, pattern, method)
			delete(uncalled, pattern)
			return nil, sent
		})
		return root
	}
	for _, example := range examplesUnder(t, newRoot()) {
		args, err := words(strings.TrimSpace(example))
		rig.Must(t, err)
		root := newRoot()
		root.SetArgs(args[2:])
		if err := root.Execute(); !errors.Is(err, sent) {
			t.Errorf("%s: %v", example, err)
		}
	}
	rig.Equal(t, "routes with no command", fmt.Sprint(uncalled), "map[]")
}

// words splits a command line at the spaces that are not in quotes.
func words(line string) ([]string, error) {
	r := csv.NewReader(strings.NewReader(strings.ReplaceAll(line, "'", `"`)))
	r.Comma = ' '
	return r.Read()
}
