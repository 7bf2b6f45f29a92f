package idempotency

import (
	"net/http"
	"slices"
)

// Response is how an operation was answered.
type Response struct {
	Status int `cbor:"1,keyasint"`
	// Omitted says that only the status was kept.
	Omitted bool `cbor:"2,keyasint,omitempty"`
	// Header holds what the handlers after ours did to the header, and not what
	// the handlers before ours did, which they do again for each retry.
	Header  []Field `cbor:"3,keyasint,omitempty"`
	Body    []byte  `cbor:"4,keyasint,omitempty"`
	Trailer []Field `cbor:"5,keyasint,omitempty"`
	// Failure is set if a handler made an error of the upstream's answer. It is that
	// error's message, and a retry is left to the server's error routes too.
	Failure *string `cbor:"6,keyasint,omitempty"`
	// Redirect is the Target of the request that a 307 or 308 asks the client to make.
	Redirect *Digest `cbor:"7,keyasint,omitempty"`
}

// Field is a change to a header: Values are added to what is there, or with
// Replace they stand in its place.
type Field struct {
	_       struct{} `cbor:",toarray"`
	Name    string
	Replace bool
	Values  []string
}

// Changes returns the fields that turn before into after.
func Changes(before, after http.Header, skip func(name string) bool) []Field {
	fields := make([]Field, 0, len(after))
	for name, values := range after {
		old := before[name]
		if skip(name) || slices.Equal(old, values) {
			continue
		}
		onlyAdds := len(old) < len(values) && slices.Equal(old, values[:len(old)])
		if onlyAdds {
			values = values[len(old):]
		}
		fields = append(fields, Field{Name: name, Replace: !onlyAdds, Values: append([]string{}, values...)})
	}
	for name := range before {
		if _, kept := after[name]; !kept && !skip(name) {
			fields = append(fields, Field{Name: name, Replace: true})
		}
	}
	return fields
}

func apply(h http.Header, fields []Field) {
	for _, f := range fields {
		if f.Replace {
			delete(h, f.Name)
		}
		if len(f.Values) > 0 {
			h[f.Name] = append(h[f.Name], f.Values...)
		}
	}
}
