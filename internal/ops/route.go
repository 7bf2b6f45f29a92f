package ops

import (
	"cmp"
	"context"
	"reflect"
)

// Route is a row of Routes.
type Route struct {
	Method, Path string
	Func
	// Name and Summary are the operationId and the summary in the OpenAPI file.
	Name, Summary string
	// AuditName is what the console calls the route's entries in the audit. A route that changes nothing has none.
	AuditName string
	// Creates says that a success has made something new.
	Creates bool
	// Upload is nil unless the request's body is read as a stream.
	Upload *Upload
}

// Pattern returns the method and the path, which is also the action of the route's entries in the audit.
func (r *Route) Pattern() string { return r.Method + " " + r.Path }

// Upload is a body in JSON Lines.
type Upload struct {
	MaxBytes int64
	// Line is the type of each line, or nil if the format is Tollgate's own affair.
	Line reflect.Type
}

// Func is an operation whose types are known only at run time.
type Func struct {
	Input, Output reflect.Type
	// Call takes a value of the type Input.
	Call func(ctx context.Context, s *Service, actor Actor, input any) (any, error)
}

func funcOf[I, O any](operation func(*Service, context.Context, Actor, I) (O, error)) Func {
	return Func{
		Input:  reflect.TypeFor[I](),
		Output: reflect.TypeFor[O](),
		Call: func(ctx context.Context, s *Service, actor Actor, input any) (any, error) {
			return operation(s, ctx, actor, input.(I))
		},
	}
}

var (
	// The operations look their routes up here. If they read Routes, which lists them, it could not be initialized.
	routesByInput = make(map[reflect.Type]*Route)
	auditNames    = make(map[string]string)
)

func init() {
	for i, route := range Routes {
		routesByInput[route.Input] = &Routes[i]
		auditNames[route.Pattern()] = route.AuditName
	}
}

// RouteOf returns the route that takes a type of input, or nil. No two routes take the same type.
func RouteOf(input reflect.Type) *Route { return routesByInput[input] }

// AuditName returns an action of the audit in words. An action of a later version is returned as it is.
func AuditName(action string) string { return cmp.Or(auditNames[action], action) }
