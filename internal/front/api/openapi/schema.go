package main

import (
	"cmp"
	"encoding/json"
	"fmt"
	"reflect"
	"strings"
	"time"

	"go.yaml.in/yaml/v3"

	"github.com/caddy-tollgate/tollgate/internal/account"
	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/ops"
)

// schema is a Schema Object of OpenAPI 3.0. A field's `schema` tag has keys of it, in YAML.
type schema struct {
	Ref           string    `yaml:"$ref,omitempty"`
	Type          string    `yaml:",omitempty"`
	Format        string    `yaml:",omitempty"`
	AllOf         []*schema `yaml:"allOf,omitempty"`
	OneOf         []*schema `yaml:"oneOf,omitempty"`
	Description   string    `yaml:",omitempty"`
	Nullable      bool      `yaml:",omitempty"`
	Enum          []string  `yaml:",omitempty"`
	Pattern       string    `yaml:",omitempty"`
	Example       string    `yaml:",omitempty"`
	Minimum       *int      `yaml:",omitempty"`
	Maximum       *int      `yaml:",omitempty"`
	Default       *int      `yaml:",omitempty"`
	MaxProperties int       `yaml:"maxProperties,omitempty"`
	Items         *schema   `yaml:",omitempty"`
	Required      []string  `yaml:",omitempty"`
	// AdditionalProperties is false, or a schema.
	AdditionalProperties any                `yaml:"additionalProperties,omitempty"`
	Properties           map[string]*schema `yaml:",omitempty"`
}

// direction is where a value is sent. In a request, a pointer is a field that can be left out, and
// an unknown field is refused. In a response, a pointer can be null.
type direction int

const (
	inRequest direction = iota
	inResponse
)

type generator struct {
	comments map[string]string
	// named holds the schemas of the components.
	named map[string]*schema
	err   error
}

const metadataDescription = "Texts that the upstream gets as Tollgate-Meta-* headers. A change replaces them all."

var text = schema{Type: "string"}

// The types whose JSON does not follow from their kinds. Those in components are named in the file.
var (
	inlineSchemas = map[reflect.Type]schema{
		reflect.TypeFor[time.Time]():        {Type: "string", Format: "date-time"},
		reflect.TypeFor[auth.Hash]():        text,
		reflect.TypeFor[json.RawMessage]():  {Type: "object"},
		reflect.TypeFor[ops.HeaderValues](): {OneOf: []*schema{&text, {Type: "array", Items: &text}}},
	}
	componentSchemas = map[reflect.Type]*schema{
		reflect.TypeFor[ops.Duration](): {Type: "string", Description: "As Caddy writes a duration.", Example: "90s"},
		reflect.TypeFor[account.Metadata](): {
			Type:                 "object",
			Description:          metadataDescription,
			Nullable:             true,
			MaxProperties:        account.MaxMetadataEntries,
			AdditionalProperties: &text,
		},
	}
)

func (g *generator) schemaOf(t reflect.Type, dir direction) *schema {
	if s, ok := inlineSchemas[t]; ok {
		return &s
	}
	if s, ok := componentSchemas[t]; ok {
		return g.component(t, s)
	}
	switch t.Kind() {
	case reflect.String:
		return &schema{Type: "string"}
	case reflect.Bool:
		return &schema{Type: "boolean"}
	case reflect.Int, reflect.Int64:
		return &schema{Type: "integer", Format: "int64"}
	case reflect.Slice:
		return &schema{Type: "array", Items: g.schemaOf(t.Elem(), dir)}
	case reflect.Map:
		return &schema{Type: "object", AdditionalProperties: g.schemaOf(t.Elem(), dir)}
	case reflect.Pointer:
		s := g.schemaOf(t.Elem(), dir)
		s.Nullable = dir == inResponse
		return s
	case reflect.Struct:
		return g.schemaOfStruct(t, dir)
	default:
		g.err = fmt.Errorf("%s has no schema", t)
		return new(schema)
	}
}

func (g *generator) schemaOfStruct(t reflect.Type, dir direction) *schema {
	switch {
	case baseName(t) == "Nullable":
		value, _ := t.FieldByName("Value")
		s := g.schemaOf(value.Type, dir)
		s.Nullable = true
		return s
	case baseName(t) == "Page":
		return g.object(t, dir)
	case t == reflect.TypeFor[ops.BlockOrCount]():
		block, count := reflect.TypeFor[ops.Block](), reflect.TypeFor[ops.Added]()
		return &schema{OneOf: []*schema{g.schemaOf(block, dir), g.schemaOf(count, dir)}}
	}
	s := g.object(t, dir)
	s.Description = g.comments[t.String()]
	return g.component(t, s)
}

func (g *generator) object(t reflect.Type, dir direction) *schema {
	s := &schema{Type: "object", Properties: make(map[string]*schema)}
	if dir == inRequest {
		s.AdditionalProperties = new(false)
	}
	for _, field := range reflect.VisibleFields(t) {
		name, omit, _ := strings.Cut(field.Tag.Get("json"), ",")
		if name == "" {
			continue
		}
		s.Properties[name] = g.schemaOfField(t, field, dir)
		if omit == "" && field.Tag.Get("optional") == "" {
			s.Required = append(s.Required, name)
		}
	}
	return s
}

func (g *generator) schemaOfField(t reflect.Type, field reflect.StructField, dir direction) *schema {
	if depth := len(field.Index); depth > 1 {
		t = t.FieldByIndex(field.Index[:depth-1]).Type // the embedded struct that declares the field
	}
	typeName, _, _ := strings.Cut(t.String(), "[")
	key := typeName + "." + field.Name
	s := g.schemaOf(field.Type, dir)
	s.Description = g.comments[key]
	keys := yaml.NewDecoder(strings.NewReader("{" + cmp.Or(field.Tag.Get("schema"), foreignFields[key]) + "}"))
	keys.KnownFields(true)
	if err := keys.Decode(s); err != nil {
		g.err = fmt.Errorf("the schema tag of %s: %w", key, err)
	}
	if s.Ref != "" && (s.Nullable || s.Description != "") { // OpenAPI 3.0 ignores what stands beside a reference
		s.AllOf, s.Ref = []*schema{{Ref: s.Ref}}, ""
	}
	return s
}

// component names a type's schema, and returns a reference to it. A type that is
// in both requests and responses has the schema of the latest route that has it.
func (g *generator) component(t reflect.Type, s *schema) *schema {
	name := cmp.Or(foreignNames[t.String()], t.Name())
	g.named[name] = s
	return &schema{Ref: "#/components/schemas/" + name}
}

func baseName(t reflect.Type) string {
	name, _, _ := strings.Cut(t.Name(), "[")
	return name
}

// The types of other packages than ops have no tags or comments for the API's readers. These stand for them.
var (
	foreignNames = map[string]string{
		"problem.Details": "Problem",
		"refusal.Record":  "RefusedRequest",
		"audit.Entry":     "AuditEntry",
	}
	foreignFields = map[string]string{
		"abuse.ShadowEvent.Action": "enum: [throttle, refuse]",
		"audit.Actor.Via":          "enum: [admin_endpoint, api_admin, console, portal]",
		"audit.Entry.Account":      "description: 'Once it is erased, sha256: and the digest of its ID.'",
		"audit.Entry.Action":       "description: The route., example: POST /keys",
		"audit.Entry.Made":         "description: The key that a rotation made.",
		"ledger.Quota.Per":         "enum: [day, month]",
		"stripe.Synced.Next":       "description: 'The cursor from which to go on, or empty at the end.'",
	}
)
