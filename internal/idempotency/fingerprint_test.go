package idempotency

import (
	"bytes"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/url"
	"reflect"
	"strings"
	"testing"
	"unicode/utf8"
)

const (
	typeJSON = "application/json"
	typeForm = "application/x-www-form-urlencoded"
)

func same(contentType, a, b string) bool {
	first := Request{ContentType: contentType, Body: []byte(a)}
	second := Request{ContentType: contentType, Body: []byte(b)}
	return first.Fingerprint() == second.Fingerprint()
}

func nested(depth int, inner string) string {
	return strings.Repeat(`{"a":[`, depth/2) + inner + strings.Repeat("]}", depth/2)
}

var bodies = []struct {
	contentType, a, b string
	same              bool
}{
	{typeJSON, `{"a":1,"b":{"c":[1,2],"d":null}}`, " {\n\"b\" : {\"d\":null, \"c\":[ 1,2 ]},\t\"a\":1}\r\n", true},
	{typeJSON, `{"\u00e9":"\/\ud83d\ude00"}`, `{"é":"/😀"}`, true},
	{"application/vnd.api+json", `{"a":1,"b":2}`, `{"b":2,"a":1}`, true},
	{typeJSON, nested(90, `{"a":1,"b":2}`), nested(90, `{"b":2,"a":1}`), true},
	{typeJSON, nested(200, `{"a":1,"b":2}`), nested(200, `{"b":2,"a":1}`), false},
	{typeJSON, `[1,2]`, `[2,1]`, false},
	{typeJSON, `[1,2]`, `[12]`, false},
	{typeJSON, `[[1],2]`, `[[1,2]]`, false},
	{typeJSON, `{"a":1}`, `{"a":1.0}`, false},
	{typeJSON, `{"a":1}`, `{"a":"1"}`, false},
	{typeJSON, `{"a":9007199254740993}`, `{"a":9007199254740992}`, false},
	{typeJSON, `{"a":1}`, `{"a":1,"a":1}`, false},
	{typeJSON, `{"a":1,"a":2}`, `{"a":2,"a":1}`, false},
	{typeJSON, `{"a":1,"\u0061":2}`, `{"\u0061":2,"a":1}`, false},
	{typeJSON, `{"amount":1,"Amount":2}`, `{"Amount":2,"amount":1}`, false},
	{typeJSON, `{"s":1,"ſ":2}`, `{"ſ":2,"s":1}`, false},
	{typeJSON, `{"a":1}`, `{"A":1}`, false},
	{typeJSON, `"\ud800"`, `"\ud801"`, false},
	{typeJSON, "\"\xff\"", "\"\xfe\"", false},
	{typeJSON, `"a b"`, `"a  b"`, false},
	{typeJSON, `{} 1`, `{} 2`, false},
	{typeJSON, ``, `null`, false},
	{typeForm, "a=1&b=x+y&c[d]=1&c[e]=2", "c%5Be%5D=2&b=x%20y&c[d]=1&a=%31&", true},
	{typeForm, "x[]=1&y[]=2&x[]=3", "y[]=2&x[]=1&x[]=3", true},
	{typeForm, "a=1&a=2", "a=2&a=1", false},
	{typeForm, "x[]=1&x[]=2", "x[]=2&x[]=1", false},
	{typeForm, "x[][a]=1&x[][b]=2&x[][a]=3", "x[][a]=1&x[][a]=3&x[][b]=2", false},
	{typeForm, "a=1&b=2", "a=1%26b=2", false},
	{typeForm, "a=1;b=2", "a=1%3Bb=2", false},
	{typeForm, "a", "a=", false},
	{typeForm, "a=%zz", "a=%yy", false},
	{"text/plain", `{"a":1}`, `{"a": 1}`, false},
}

func TestBodiesAreComparedByMeaning(t *testing.T) {
	for _, tc := range bodies {
		if got := same(tc.contentType, tc.a, tc.b); got != tc.same {
			t.Errorf("%s %.80q and %.80q: the same is %t", tc.contentType, tc.a, tc.b, got)
		}
	}
}

func TestMediaTypeCounts(t *testing.T) {
	digest := func(contentType, encoding string) Fingerprint {
		return Request{ContentType: contentType, ContentEncoding: encoding, Body: []byte("1")}.Fingerprint()
	}
	respelled := digest("Application/JSON; charset=UTF-8", "")
	if digest(typeJSON, "") != respelled {
		t.Error("the spelling of a media type counts")
	}
	others := [][2]string{
		{"text/plain"}, {""}, {typeJSON + "; charset=utf-16"}, {typeJSON + "; version=2"}, {typeJSON, "gzip"},
	}
	for _, other := range others {
		if digest(typeJSON, "") == digest(other[0], other[1]) {
			t.Errorf("%q passes for plain JSON", other)
		}
	}
}

func multipartRequest(boundary, body string) Request {
	body = strings.NewReplacer("\n", "\r\n", "BOUNDARY", boundary).Replace(body)
	return Request{ContentType: "multipart/form-data; boundary=" + boundary, Body: []byte(body)}
}

func TestMultipartIsComparedWithoutItsBoundary(t *testing.T) {
	const body = "--BOUNDARY\nContent-Disposition: form-data; name=a\n\n1\n" +
		"--BOUNDARY\nContent-Disposition: form-data; name=b\n\n2\n--BOUNDARY--\n"
	want := multipartRequest("one", body).Fingerprint()
	if multipartRequest("another", body).Fingerprint() != want {
		t.Error("the boundary counts")
	}
	for _, other := range []string{
		strings.Replace(body, "\n2", "\n3", 1), strings.Replace(body, "name=b", "name=c", 1),
		strings.TrimSuffix(body, "--\n"), "preamble\n" + body, body + "--BOUNDARY\n\n3\n--BOUNDARY--\n",
	} {
		if multipartRequest("one", other).Fingerprint() == want {
			t.Errorf("%q passes for the same", other)
		}
	}
}

// meaningOf decodes a body with the standard library alone.
func meaningOf(contentType string, body []byte) (meaning any, ok bool) {
	if contentType == typeForm {
		values, err := url.ParseQuery(string(body))
		return values, err == nil
	}
	dec := json.NewDecoder(bytes.NewReader(body))
	dec.UseNumber()
	ok = json.Valid(body) && dec.Decode(&meaning) == nil
	return meaning, ok
}

func checkSharedFingerprint(t *testing.T, contentType, a, b string) {
	t.Helper()
	if a == b || !same(contentType, a, b) {
		return
	}
	meaningA, okA := meaningOf(contentType, []byte(a))
	meaningB, okB := meaningOf(contentType, []byte(b))
	if !okA || !okB || !reflect.DeepEqual(meaningA, meaningB) {
		t.Fatalf("%s %q and %q share a fingerprint", contentType, a, b)
	}
}

func FuzzFingerprint(f *testing.F) {
	for _, tc := range bodies {
		f.Add(tc.a, tc.b)
	}
	f.Fuzz(func(t *testing.T, a, b string) {
		checkSharedFingerprint(t, typeJSON, a, b)
		checkSharedFingerprint(t, typeForm, a, b)
		asPart := func(content string) Fingerprint {
			return multipartRequest("b", "--b\n\n"+content+"\n--b--").Fingerprint()
		}
		if a != b && asPart(a) == asPart(b) && !strings.Contains(a+b, "--b") && !strings.Contains(a+b, "BOUNDARY") {
			t.Fatalf("parts %q and %q share a fingerprint", a, b)
		}
		// The other way round: white space never counts in JSON that is understood.
		var indented bytes.Buffer
		_, understood := canonicalJSON([]byte(a))
		if !understood || !utf8.ValidString(a) || json.Indent(&indented, []byte(a), " ", "\t") != nil {
			return
		}
		if !same(typeJSON, a, indented.String()) {
			t.Fatalf("%q does not match itself, indented", a)
		}
	})
}

// A fuzzer seldom finds two bodies that are close. These are small enough for many to be.
func TestSmallBodiesShareAFingerprintOnlyIfTheyMeanTheSame(t *testing.T) {
	rng := rand.New(rand.NewPCG(3, 4))
	var value func(depth int) string
	value = func(depth int) string {
		atoms := []string{"1", "11", `"1"`, `""`, `"a"`, `"\u0061"`, `"1,"`, `"]"`, "null"}
		items := make([]string, rng.IntN(3))
		kind := rng.IntN(min(3, 1+2*depth))
		if kind == 0 {
			return atoms[rng.IntN(len(atoms))]
		}
		for i := range items {
			items[i] = value(depth - 1)
			if kind == 2 {
				items[i] = atoms[2+rng.IntN(6)] + ":" + items[i]
			}
		}
		return fmt.Sprintf([]string{"", "[%s]", "{%s}"}[kind], strings.Join(items, ","))
	}
	seen, matches := make(map[Fingerprint]string), 0
	for range 30_000 {
		body := value(2)
		digest := Request{ContentType: typeJSON, Body: []byte(body)}.Fingerprint()
		if other, ok := seen[digest]; ok && other != body {
			matches++
			checkSharedFingerprint(t, typeJSON, body, other)
		}
		seen[digest] = body
	}
	if matches < 100 {
		t.Errorf("only %d bodies matched another, which tests little", matches)
	}
}

func BenchmarkFingerprint(b *testing.B) {
	for name, body := range map[string]string{
		"charge":       `{"amount": 1999, "currency": "eur", "customer": "cus_123", "description": "Order 7"}`,
		"100,000 deep": nested(100_000, "1"),
	} {
		r := Request{Method: "POST", Host: "api", URI: "/v1/charges", ContentType: typeJSON, Body: []byte(body)}
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				r.Fingerprint()
			}
		})
	}
}
