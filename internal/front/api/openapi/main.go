// Command openapi writes docs/openapi.yaml from ops.Routes and the types that they lead to.
// Run it from the repository's root, with `make openapi`. Nothing imports it, so no user compiles it.
package main

import (
	"bytes"
	"cmp"
	"log"
	"net/http"
	"os"
	"reflect"
	"slices"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/caddy-tollgate/tollgate/internal/front/api"
	"github.com/caddy-tollgate/tollgate/internal/ops"
	"github.com/caddy-tollgate/tollgate/internal/problem"
)

const (
	specPath = "docs/openapi.yaml"
	opsDir   = "internal/ops"
)

const preamble = `# Generated from internal/ops by "make openapi". Do not edit.
openapi: 3.0.3
info:
  title: Tollgate admin API
  version: '1'
  description: reference/admin-api.md says more of each route.
  license: {name: Apache-2.0}
servers:
  - {url: 'http://localhost:2019/tollgate', description: "Caddy's admin endpoint, which takes no credential"}
security:
  - {}
  - admin: []
`

type document struct {
	// Paths holds the operations by path, and then by method.
	Paths      map[string]map[string]operation
	Components components
}

type components struct {
	SecuritySchemes map[string]securityScheme `yaml:"securitySchemes"`
	Responses       map[string]response
	Schemas         map[string]*schema
}

type securityScheme struct{ Type, Scheme, Description string }

type operation struct {
	ID          string `yaml:"operationId"`
	Summary     string
	Parameters  []parameter  `yaml:",omitempty"`
	RequestBody *requestBody `yaml:"requestBody,omitempty"`
	Responses   map[string]response
}

type parameter struct {
	Name, In    string
	Description string `yaml:",omitempty"`
	Required    bool   `yaml:",omitempty"`
	Schema      *schema
}

type requestBody struct {
	Required bool
	Content  content
}

type response struct {
	Ref         string  `yaml:"$ref,omitempty"`
	Description string  `yaml:",omitempty"`
	Content     content `yaml:",omitempty"`
}

// content holds a schema by its media type.
type content map[string]struct{ Schema *schema }

func main() {
	spec, err := generate()
	if err != nil {
		log.Fatal(err)
	}
	if err := os.WriteFile(specPath, spec, 0o644); err != nil {
		log.Fatal(err)
	}
}

func generate() ([]byte, error) {
	comments, err := readComments(opsDir)
	if err != nil {
		return nil, err
	}
	g := &generator{comments: comments, named: make(map[string]*schema)}
	problemSchema := g.schemaOf(reflect.TypeFor[problem.Details](), inResponse)
	doc := document{
		Paths: make(map[string]map[string]operation),
		Components: components{
			SecuritySchemes: map[string]securityScheme{"admin": {
				Type: "http", Scheme: "bearer",
				Description: "Where api_admin serves the routes, a credential with the role admin.",
			}},
			Responses: map[string]response{"Refusal": {
				Description: "A refusal", Content: content{"application/problem+json": {problemSchema}},
			}},
			Schemas: g.named,
		},
	}
	for _, route := range ops.Routes {
		if doc.Paths[route.Path] == nil {
			doc.Paths[route.Path] = make(map[string]operation)
		}
		doc.Paths[route.Path][strings.ToLower(route.Method)] = operation{
			ID:          route.Name,
			Summary:     route.Summary,
			Parameters:  g.parameters(route.Input),
			RequestBody: g.requestBody(&route),
			Responses:   g.responses(&route),
		}
	}
	spec, err := encode(doc)
	return spec, cmp.Or(g.err, err)
}

func (g *generator) parameters(input reflect.Type) (parameters []parameter) {
	for _, part := range []string{api.InPath, api.InQuery} {
		for _, field := range api.FieldsIn(part, input) {
			p := parameter{
				Name:     field.Tag.Get(part),
				In:       part,
				Required: part == api.InPath || field.Tag.Get("required") != "",
				Schema:   g.schemaOfField(input, field, inRequest),
			}
			p.Description, p.Schema.Description = p.Schema.Description, ""
			parameters = append(parameters, p)
		}
	}
	return parameters
}

var binary = &schema{Type: "string", Format: "binary"}

func (g *generator) requestBody(route *ops.Route) *requestBody {
	switch fields := api.FieldsIn(api.InBody, route.Input); {
	case route.Upload != nil && route.Upload.Line != nil:
		line := g.schemaOf(route.Upload.Line, inRequest)
		return &requestBody{Required: true, Content: content{"application/jsonl": {line}}}
	case route.Upload != nil:
		return &requestBody{Required: true, Content: content{"application/jsonl": {binary}}}
	case len(fields) > 0:
		return &requestBody{
			Required: fields[0].Tag.Get(api.InBody) == "json",
			Content:  content{"application/json": {g.schemaOf(fields[0].Type, inRequest)}},
		}
	case route.Method == http.MethodPost:
		type Empty struct{}
		return &requestBody{Content: content{"application/json": {g.schemaOf(reflect.TypeFor[Empty](), inRequest)}}}
	default:
		return nil
	}
}

func (g *generator) responses(route *ops.Route) map[string]response {
	body := content{"application/jsonl": {binary}}
	if route.Output != reflect.TypeFor[ops.Stream]() {
		body = content{"application/json": {g.schemaOf(route.Output, inResponse)}}
	}
	responses := map[string]response{
		strconv.Itoa(api.SuccessStatus(route)): {Description: "Success", Content: body},
		"default":                              {Ref: "#/components/responses/Refusal"},
	}
	if route.Output == reflect.TypeFor[ops.Health]() {
		responses["503"] = response{Description: "The store is out or full", Content: body}
	}
	return responses
}

func encode(doc document) ([]byte, error) {
	var root yaml.Node
	if err := root.Encode(doc); err != nil {
		return nil, err
	}
	putLeavesOnOneLine(&root)
	spec := bytes.NewBufferString(preamble)
	encoder := yaml.NewEncoder(spec)
	encoder.SetIndent(2)
	err := cmp.Or(encoder.Encode(&root), encoder.Close())
	return spec.Bytes(), err
}

// putLeavesOnOneLine gives the flow style to each list and mapping that has only scalars in it.
func putLeavesOnOneLine(node *yaml.Node) {
	hasContent := func(child *yaml.Node) bool { return len(child.Content) > 0 }
	if hasContent(node) && !slices.ContainsFunc(node.Content, hasContent) {
		node.Style = yaml.FlowStyle
	}
	for _, child := range node.Content {
		putLeavesOnOneLine(child)
	}
}
