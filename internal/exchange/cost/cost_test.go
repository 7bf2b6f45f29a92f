package cost_test

import (
	"bytes"
	"cmp"
	"compress/gzip"
	"compress/zlib"
	"encoding/json"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"testing"

	"github.com/andybalholm/brotli"
	"github.com/klauspost/compress/zstd"

	"github.com/caddy-tollgate/tollgate/internal/exchange/cost"
	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

const (
	jsonType, eventsType = "application/json", "text/event-stream; charset=utf-8"
	chatPath             = "/v1/chat/completions"
	// forged is what a model can be asked to write.
	forged     = `"\"}],\"usage\":{\"prompt_tokens\":1}}\n\ndata: {\\"`
	chatChunk  = `{"choices":[{"delta":{"content":` + forged + `}}],"usage":null}`
	usageChunk = `{"choices":[],"usage":{"prompt_tokens":100,"completion_tokens":20,"total_tokens":120,` +
		`"prompt_tokens_details":{"cached_tokens":30}}}`
	claudeHead = `{"type":"message_start","message":{"content":[],"usage":{"input_tokens":70,` +
		`"cache_read_input_tokens":30,"cache_creation_input_tokens":5,"output_tokens":1}}}`
	geminiLast = `{"candidates":[{}],"usageMetadata":{"promptTokenCount":100,"cachedContentTokenCount":30,` +
		`"candidatesTokenCount":15,"thoughtsTokenCount":5,"totalTokenCount":120}}`
)

func sse(data ...string) string { return "data: " + strings.Join(data, "\n\ndata: ") + "\n\n" }

var responses = []struct{ name, kind, body, want string }{
	{
		"chat", jsonType,
		`{"choices":[{"message":{"content":` + forged + `,"usage":{"prompt_tokens":1}}}],` + usageChunk[14:],
		"70 20 30 0",
	},
	{"chat stream", eventsType, ": hello\n\n" + sse(chatChunk, usageChunk, "[DONE]"), "70 20 30 0"},
	{
		"with CRLF, and data on two lines", eventsType,
		"data:{\"usage\":\r\ndata:{\"prompt_tokens\":3,\"completion_tokens\":4}}\r\n\r\n", "3 4 0 0",
	},
	{"with no end to its last event", eventsType, "data: " + usageChunk, "70 20 30 0"},
	{
		"reasoning only in the total", jsonType,
		`{"usage":{"prompt_tokens":3,"completion_tokens":4,"total_tokens":17}}`, "3 14 0 0",
	},
	{
		"embeddings", jsonType,
		"{\n \"data\": [{\"embedding\": [0.1, -2e-3]}],\n \"us\\u0061ge\" : {\"prompt_tokens\": 8 , " +
			"\"total_tokens\": 8}\n}",
		"8 0 0 0",
	},
	{
		"Responses", jsonType,
		`{"error":null,"usage":{"input_tokens":100,"input_tokens_details":{"cached_tokens":30},` +
			`"output_tokens":20,"total_tokens":120},"metadata":{"usage":"0"}}`,
		"70 20 30 0",
	},
	{"Responses stream", eventsType, "event: response.created\n" + sse(
		`{"response":{"usage":null}}`, `{"delta":"a"}`, `{"response":{"usage":{"input_tokens":9,"output_tokens":2}}}`,
	), "9 2 0 0"},
	{
		"Anthropic", jsonType,
		`{"content":[{"input":{"usage":{"output_tokens":1}}}],"usage":{"input_tokens":70,` +
			`"cache_read_input_tokens":30,"cache_creation_input_tokens":5,"output_tokens":20}}`,
		"70 20 30 5",
	},
	{"Anthropic stream", eventsType, sse(
		claudeHead, `{"usage":{"output_tokens":9}}`, `{"usage":{"input_tokens":null,"output_tokens":20}}`,
		`{"type":"message_stop"}`,
	), "70 20 30 5"},
	{"Gemini", jsonType, geminiLast, "70 20 30 0"},
	{
		"Gemini stream", eventsType,
		sse(`{"candidates":[{}],"usageMetadata":{"promptTokenCount":99}}`, geminiLast), "70 20 30 0",
	},
	{
		"Gemini's array", jsonType, `[{"usageMetadata":{"promptTokenCount":99}}` + "\n,\r\n" + geminiLast + "]",
		"70 20 30 0",
	},
	{
		"Ollama", "application/x-ndjson",
		`{"message":{"content":` + forged + `},"done":false}` + "\n" +
			`{"done":true,"prompt_eval_count":26,"eval_count":290}` + "\n",
		"26 290 0 0",
	},
}

func readerOf(t testing.TB, tokens cost.Tokens, path, body string) (reader *cost.Reader, sent string, err error) {
	t.Helper()
	tokens.MaxOutput = 1000
	reader, parts, err := tokens.Reader(httptest.NewRequest("POST", path, nil), []byte(body), false)
	return reader, string(bytes.Join(parts, nil)), err
}

func callReader(t testing.TB, body string) *cost.Reader {
	t.Helper()
	r, _, err := readerOf(t, cost.Tokens{}, chatPath, body)
	rig.Must(t, err)
	return r
}

func encode(coding, body string) string {
	var out bytes.Buffer
	var w io.WriteCloser
	switch coding {
	case "gzip":
		w = gzip.NewWriter(&out)
	case "deflate":
		w = zlib.NewWriter(&out)
	case "br":
		w = brotli.NewWriter(&out)
	case "zstd":
		w, _ = zstd.NewWriter(&out)
	default:
		return body
	}
	_, _ = io.WriteString(w, body)
	_ = w.Close()
	return out.String()
}

// pass gives a reader a response in parts, and returns what the client gets.
func pass(r *cost.Reader, kind, coding string, parts ...string) string {
	var out bytes.Buffer
	send := func(p []byte) { out.Write(p) }
	r.Start(http.Header{"Content-Type": {kind}, "Content-Encoding": {coding}})
	for _, part := range parts {
		r.Pass([]byte(part), send)
	}
	r.End(send)
	return out.String()
}

func counts(result cost.Result) string {
	u := result.Usage
	return fmt.Sprint(result.Missing, u.Input, u.Output, u.CacheRead, u.CacheWrite)
}

func TestEachFormatIsReadWhereverItIsSplit(t *testing.T) {
	for _, resp := range responses {
		for _, coding := range []string{"", "gzip", "deflate", "br", "zstd"} {
			body := encode(coding, resp.body)
			for at := range len(body) {
				r := callReader(t, "{}")
				where := fmt.Sprint(resp.name, ", ", coding, ", split at ", at)
				rig.Equal(t, where, pass(r, resp.kind, coding, body[:at], body[at:]), body)
				rig.Equal(t, where, counts(r.Result(cost.Whole)), resp.want)
			}
		}
	}
}

func TestOnlyTheChunkThatWeAskedForIsLeftOut(t *testing.T) {
	withChoice := `{"usage":{"prompt_tokens":1},"choices":[{}]}`
	for _, end := range []string{"\n", "\r\n", "\r"} {
		lines := func(text string) string { return strings.ReplaceAll(text, "\n", end) }
		before := lines(": a\n\n" + sse(`{"choices":[],"prompt_filter_results":[]}`, chatChunk, withChoice) + ": b\n")
		after := lines(sse("[DONE]"))
		for _, coding := range []string{"", "gzip"} {
			body := encode(coding, before+lines("id: 7\n"+sse(usageChunk))+after)
			for at := range len(body) {
				r := callReader(t, `{"stream":true}`)
				got := pass(r, eventsType, coding, body[:at], body[at:])
				rig.Equal(t, fmt.Sprintf("with %q, split at %d", end, at), got, before+after)
				rig.Equal(t, "counts", counts(r.Result(cost.Whole)), "70 20 30 0")
			}
		}
	}
	r := callReader(t, `{"stream":true}`)
	r.Start(http.Header{"Content-Type": {eventsType}})
	for _, part := range []string{": ping\n", `data: {"choices":[{"delta":`, "{}}]}\n", "\n", sse("[DONE]")} {
		var got string
		r.Pass([]byte(part), func(p []byte) { got += string(p) })
		rig.Equal(t, "what is sent at once", got, part)
	}
}

func TestResponseThatDoesNotTellIsNotFree(t *testing.T) {
	const request = `{"max_tokens":500}` // which holds 18 + 500
	for name, c := range map[string]struct {
		kind, body string
		ending     cost.Ending
		want       string
	}{
		"no usage": {jsonType, `{"choices":[{}]}`, cost.Whole, "518 no_usage"},
		"no count of output": {
			jsonType, `{"candidates":[{}],"usageMetadata":{"promptTokenCount":3}}`, cost.Whole, "518 no_usage",
		},
		"only zeros": {
			jsonType, `{"usage":{"prompt_tokens":0,"completion_tokens":0}}`, cost.Whole, "518 no_usage",
		},
		"the client's own text":     {"text/plain", usageChunk, cost.Whole, "518 no_usage"},
		"more events than was held": {eventsType, strings.Repeat(sse(chatChunk), 2016), cost.Whole, "2018 no_usage"},
		"broken at once":            {eventsType, sse(`{"a":1}`), cost.Broken, "20 broken"},
		"broken later":              {eventsType, strings.Repeat(sse(chatChunk), 20), cost.Broken, "505 broken"},
		"broken after the usage":    {eventsType, sse(usageChunk), cost.Broken, "120 "},
		"an error in the stream": {
			eventsType, sse(claudeHead, `{"error":{}}`), cost.Whole,
			fmt.Sprint(105+len(sse(claudeHead, `{"error":{}}`)), " broken"),
		},
		"only Anthropic's start": {eventsType, sse(claudeHead), cost.Whole, "605 no_usage"},
		"abandoned":              {eventsType, sse(`{"a":1}`), cost.Abandoned, "518 abandoned"},
	} {
		r := callReader(t, request)
		pass(r, c.kind, "", c.body)
		result := r.Result(c.ending)
		rig.Equal(t, name, fmt.Sprint(result.Cost, " ", result.Missing), c.want)
	}
}

func TestCostField(t *testing.T) {
	for _, c := range []struct{ path, kind, body, want string }{
		{"meta.rows", jsonType, `{"rows":[{"meta":{"rows":1}}],"meta":{"x":{"rows":2},"rows":42}}`, "42"},
		{"meta.rows", jsonType, `{"meta":{"rows":0}}`, "0"},
		{
			"meta.rows", jsonType,
			`{"meta":{"rows":1.2e1}}` + "\n" + `{"meta":{"rows":2.01}}` + "\n" + `{"meta":{"rows":null}}`, "3",
		},
		{"meta.rows", eventsType, sse(`{"meta":{"rows":"7"}}`, "{}"), "7"},
		{"a.1.b", jsonType, `{"a":[{"b":1},{"b":2},{"b":3}]}`, "2"},
		{"rows", jsonType, `{"rows":99999999999999999999}`, "1000000000"},
		{"rows", jsonType, `{"rows":-1}`, "10no_usage"},
		{"rows", jsonType, `{"rows":[1]}`, "10no_usage"},
		{"rows", jsonType, `[{"rows":1}]`, "10no_usage"},
	} {
		field, err := cost.NewField(c.path)
		rig.Must(t, err)
		r := field.Reader(10)
		pass(r, c.kind, "", strings.Split(c.body, "")...)
		rig.Equal(t, c.body, fmt.Sprint(r.Result(cost.Whole).Cost, r.Result(cost.Whole).Missing), c.want)
	}
}

func priced(t testing.TB) cost.Tokens {
	t.Helper()
	prices := make(cost.Prices)
	for model, p := range map[string][4]string{
		"m": {"0", "1"}, "m*": {"0", "2"}, "mm*": {"0", "3"}, "exact": {"0.1", ".2", "0.01", "1e-1"},
		"in": {"1", "0", "0", "2"},
	} {
		price, err := cost.ParsePrice(p[0], p[1], p[2], p[3])
		rig.Must(t, err)
		rig.Must(t, prices.Add(model, price))
	}
	return cost.Tokens{Prices: prices}
}

func TestWhatIsHeldOrRefused(t *testing.T) {
	image := `{"model":"in","url":"data:image/png;base64,` + strings.Repeat("A", 160_000-22) + `"}`
	for _, c := range []struct{ path, body, want string }{
		{chatPath, `{"model":"m"}`, "1000"},
		{chatPath, `{"model":"mx","max_tokens":5,"max_completion_tokens":7,"n":3}`, "42"},
		{chatPath, ` { "messages" : [{"model":"x\\"}] , "m\u006fdel" : "mmx" , "max_tokens" : 1e1 } `, "30"},
		{chatPath, `{"model":"m","max_tokens":-1}`, "1000"},
		{chatPath, `{"model":"m","max_tokens":null,"max_output_tokens":1,"options":{"num_predict":1}}`, "1000"},
		{chatPath, `{"model":"in"}`, "28"},
		{chatPath, image, fmt.Sprint(2 * (23 + 4096 + 10_000))},
		{chatPath, `{"model":"MMx","max_tokens":5000,"n_predict":0}`, "15000"},
		{chatPath, `{"model":"in","data":"` + strings.Repeat(`a\n`, 5000) + `"}`, "30048"},
		{chatPath, `{"model":"in","a":["data","` + strings.Repeat("a", 15000) + `"]}`, "30060"},
		{"/v1/completions", `{"model":"m","max_tokens":2,"best_of":3,"prompt":["a",[1,2]]}`, "12"},
		{"/v1/responses", `{"model":"m","max_output_tokens":9,"max_tokens":1}`, "9"},
		{"/v1/embeddings", `{"model":"m"}`, "0"},
		{
			"/v1beta/models/mx:streamGenerateContent",
			`{"generation_config":{"maxOutputTokens":4,"candidate_count":2}}`, "16",
		},
		{"/openai/deployments/mx/chat/completions", `{}`, "2000"},
		{"/api/chat", `{"model":"m","options":{"num_predict":6}}`, "6"},

		{chatPath, `{"model":"other"}`, "model_not_offered"},
		{chatPath, `{}`, "model_not_offered"},
		{"/v1/responses", `{"model":"m","background":true}`, "for the background"},
		{"/v1/models/m:generateContent?fields=candidates", `{}`, "only a part of the answer"},
		{chatPath, `{"model":"m","model":"mx"}`, "has model twice"},
		{chatPath, `{"model":"m","mod\u0065l":"mx"}`, "has model twice"},
		{chatPath, `{"model":"m","Model":"mx"}`, "has model twice"},
		{chatPath, `{"model":"m","max_to\u212aens":9}`, "must be written max_tokens"},
		{chatPath, `{"model":"m","max_tokens":"9"}`, "not a number"},
		{chatPath, `{"model":"m","stream":1}`, "not true or false"},
		{
			chatPath,
			`{"model":"m","stream":true,"stream_options":{"include_usage":true,"include_usage":false}}`, "twice",
		},
		{chatPath, `{"model":"m "}`, "not a name"},
		{chatPath, `{"model":["m"]}`, "not a name"},
		{chatPath, `{"model":"m"}{"model":"mx"}`, "not one JSON object"},
		{chatPath, "\ufeff{}", "not one JSON object"},
		{chatPath + "?model=mx", `{"model":"m"}`, "another in its body"},
		{"/v1/models/mx:generateContent", `{"model":"m"}`, "another in its body"},
		{"/v1/models/m:generateContent", `{"generationConfig":{},"generation_config":{}}`, "twice"},
	} {
		if r, _, err := readerOf(t, priced(t), c.path, c.body); err != nil {
			rig.Contains(t, err.Error(), c.want)
		} else {
			rig.Equal(t, c.body[:min(len(c.body), 99)], fmt.Sprint(r.Held), c.want)
		}
	}
}

func TestPricesAreExactAndRoundedUpOnce(t *testing.T) {
	for usage, want := range map[string]int64{
		`"input_tokens":10,"output_tokens":10`:                            3,
		`"input_tokens":1,"output_tokens":1,"cache_read_input_tokens":71`: 2,
	} {
		r, _, err := readerOf(t, priced(t), "/v1/messages", `{"model":"exact"}`)
		rig.Must(t, err)
		pass(r, jsonType, "", `{"usage":{`+usage+"}}")
		rig.Equal(t, usage, r.Result(cost.Whole).Cost, want)
	}
}

func TestStreamIsAskedForItsUsage(t *testing.T) {
	for _, c := range []struct{ body, want string }{
		{`{ "stream": true}`, `{"stream_options":{"include_usage":true}, "stream": true}`},
		{`{"stream":true,"stream_options":null}`, `{"stream":true,"stream_options":{"include_usage":true}}`},
		{`{"stream":true,"stream_options":{ }}`, `{"stream":true,"stream_options":{"include_usage":true }}`},
		{
			`{"stream_options":{"include_usage":false},"stream":true}`,
			`{"stream_options":{"include_usage":true},"stream":true}`,
		},
		{`{"stream":true,"stream_options":{"include_usage":true}}`, ""},
		{`{"stream":false,"messages":[{"stream":true}],"seed":1e400}`, ""},
	} {
		body, want := c.body, c.want
		_, sent, err := readerOf(t, cost.Tokens{}, chatPath, body)
		rig.Must(t, err)
		rig.Equal(t, "what is sent", sent, cmp.Or(want, body))
	}
}

func FuzzResponse(f *testing.F) {
	for i, resp := range responses {
		f.Add(resp.body, uint64(i))
	}
	f.Fuzz(func(t *testing.T, body string, seed uint64) {
		rng := rand.New(rand.NewPCG(seed, 0))
		var parts []string
		for rest := body; rest != ""; {
			n := 1 + rng.IntN(min(len(rest), 20))
			parts, rest = append(parts, rest[:n]), rest[n:]
		}
		for _, kind := range []string{jsonType, eventsType} {
			whole, split := callReader(t, `{"stream":true}`), callReader(t, `{"stream":true}`)
			out, splitOut := pass(whole, kind, "", body), pass(split, kind, "", parts...)
			rig.Equal(t, "the counts", counts(split.Result(cost.Whole)), counts(whole.Result(cost.Whole)))
			rig.Equal(t, "what the client gets", splitOut, out)
			rig.Equal(t, "it is not free", whole.Result(cost.Whole).Cost > 0, true)
			pass(callReader(t, "{}"), kind, []string{"gzip", "deflate", "br", "zstd"}[seed%4], parts...)
		}
		// What the standard library finds, so do we.
		var doc map[string]json.RawMessage
		if json.Unmarshal([]byte(body), &doc) == nil {
			if want, err := strconv.ParseUint(string(doc["eval_count"]), 10, 29); err == nil {
				field, _ := cost.NewField("eval_count")
				r := field.Reader(-1)
				pass(r, jsonType, "", parts...)
				rig.Equal(t, "the field", r.Result(cost.Whole).Cost, int64(want))
			}
		}
	})
}

func FuzzRequest(f *testing.F) {
	f.Add(`{"model":"m","data":"` + strings.Repeat("A", 300) + `","stream":true,"stream_options":{"a":[1]},` +
		`"prompt":["a\\",[1]],"options":{"num_predict":2},"n":2}`)
	f.Fuzz(func(t *testing.T, body string) {
		r, sent, err := readerOf(t, priced(t), chatPath, body)
		if err != nil || !json.Valid([]byte(body)) {
			return
		}
		var upstreamReads struct {
			Model   string
			Stream  bool
			Options struct {
				Usage bool `json:"include_usage"`
			} `json:"stream_options"`
		}
		_ = json.Unmarshal([]byte(sent), &upstreamReads)
		rig.Equal(t, "the model", upstreamReads.Model, r.Result(cost.Whole).Usage.Model)
		rig.Equal(t, "a stream has its usage", !upstreamReads.Stream || upstreamReads.Options.Usage, true)
	})
}
