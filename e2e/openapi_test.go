package e2e

import (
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
	"github.com/caddy-tollgate/tollgate/internal/problem"
	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

// wantSchemaOf holds a schema against the Go type that is read or written as it.
func wantSchemaOf(t *testing.T, where string, schema *openapi3.Schema, typ reflect.Type, isAnswer bool) {
	t.Helper()
	if strings.HasPrefix(typ.Name(), "Nullable[") {
		typ = typ.Field(1).Type
	}
	if typ.Kind() == reflect.Pointer {
		rig.Equal(t, where+" can be null", schema.Nullable || !isAnswer, true)
		typ = typ.Elem()
	}
	if len(schema.AllOf) == 1 {
		schema = schema.AllOf[0].Value
	}
	kind := map[reflect.Kind]string{reflect.Bool: "boolean", reflect.Int: "integer", reflect.Int64: "integer", reflect.Slice: "array", reflect.Map: "object"}[typ.Kind()]
	switch {
	case typ == reflect.TypeFor[json.RawMessage]():
		kind = "object"
	case typ.Kind() == reflect.String || typ == reflect.TypeFor[api.Duration]() || typ.Implements(reflect.TypeFor[encoding.TextMarshaler]()):
		kind = "string"
	case typ.Kind() == reflect.Slice:
		wantSchemaOf(t, where+"[]", schema.Items.Value, typ.Elem(), isAnswer)
	case typ.Kind() == reflect.Struct:
		kind = "object"
		unmet := maps.Clone(schema.Properties)
		for _, field := range reflect.VisibleFields(typ) {
			if name, option, _ := strings.Cut(field.Tag.Get("json"), ","); name != "" {
				rig.Equal(t, where+" has "+name, unmet[name] != nil, true)
				rig.Equal(t, where+"."+name+" is required if always there", !isAnswer || slices.Contains(schema.Required, name) == (option == ""), true)
				wantSchemaOf(t, where+"."+name, unmet[name].Value, field.Type, isAnswer)
				delete(unmet, name)
			}
		}
		rig.Equal(t, where+" has too many properties", fmt.Sprint(slices.Sorted(maps.Keys(unmet))), "[]")
	}
	rig.Equal(t, where+" is of type "+kind, schema.Type.Is(kind), true)
}

func TestOpenAPIAgreesWithTheRoutes(t *testing.T) {
	t.Parallel()
	doc, err := openapi3.NewLoader().LoadFromFile("../docs/openapi.yaml")
	rig.Must(t, err)
	rig.Must(t, doc.Validate(t.Context()))
	operations := 0
	for _, path := range doc.Paths.Map() {
		operations += len(path.Operations())
	}
	rig.Equal(t, "operations", operations, len(api.Routes))

	for _, route := range api.Routes {
		where, path := route.Method+" "+route.Path, doc.Paths.Value(route.Path)
		rig.Equal(t, "has "+where, path != nil && path.GetOperation(route.Method) != nil, true)
		op := path.GetOperation(route.Method)
		var query []string
		for _, p := range op.Parameters {
			if p.Value.In == "query" {
				query = append(query, p.Value.Name)
			}
		}
		rig.Equal(t, where+" query", fmt.Sprint(query), fmt.Sprint(route.Query))
		rig.Equal(t, where+" has its status", op.Responses.Status(route.Status) != nil, true)
		rig.Equal(t, where+" has a body", op.RequestBody != nil, route.Method != "GET" && route.Method != "DELETE")
		if route.Answer.Kind() == reflect.Struct {
			wantSchemaOf(t, where, op.Responses.Status(route.Status).Value.Content["application/json"].Schema.Value, route.Answer, true)
		}
	}
	for isAnswer, values := range map[bool][]any{
		true: {api.Block{}, api.Added{}},
		false: {
			api.AccountChange{}, api.InvoiceChange{}, api.Grant{}, api.KeyChange{}, api.Rotation{}, api.KeyRow{},
			api.NewSession{}, api.NewBlock{}, api.ShadowChange{}, api.Redrive{}, api.Resolution{},
			api.Checkout{}, api.BillingPortal{}, api.Sync{}, api.NewLink{},
		},
	} {
		for _, v := range values {
			typ := reflect.TypeOf(v)
			wantSchemaOf(t, typ.Name(), doc.Components.Schemas[typ.Name()].Value, typ, isAnswer)
		}
	}
	wantSchemaOf(t, "Problem", doc.Components.Schemas["Problem"].Value, reflect.TypeFor[problem.Details](), true)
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
	for name, text := range map[string]string{"keys.csv": "key,account\nsk_live_a,acme", "drop.txt": "192.0.2.1", "backup.jsonl": "", "charge.json": "{}"} {
		rig.Must(t, os.WriteFile(name, []byte(text), 0o600))
	}
	mux, uncalled, sent := http.NewServeMux(), make(map[string]bool), errors.New("sent")
	for _, route := range api.Routes {
		mux.Handle(route.Method+" "+route.Path, http.NotFoundHandler())
		uncalled[route.Method+" "+route.Path] = true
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
