package cost

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"net/http"
	"regexp"
	"slices"
	"strings"

	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/coding"
)

// request is what a call to a model says of its cost.
type request struct {
	model string
	// input is an estimate of its tokens. limit is on the output of each of its choices, or zero.
	input, limit, choices int64
	// withUsage is nil, or is the body changed so that its stream ends with the usage.
	withUsage [][]byte
}

var (
	requestNames = spelled("model", "stream", "stream_options", "max_tokens", "max_completion_tokens", "max_output_tokens", "n_predict",
		"n", "best_of", "prompt", "options", "generationConfig/generation_config")
	streamNames = spelled("include_usage")
	geminiNames = spelled("maxOutputTokens/max_output_tokens", "candidateCount/candidate_count")
	ollamaNames = spelled("num_predict")

	// Gemini has the model in the path, and Azure the deployment, which then counts instead of the body's.
	geminiPath = regexp.MustCompile(`/(?:models|tunedModels)/([^/]+):\w+/*$`)
	azurePath  = regexp.MustCompile(`(?i)^/openai/deployments/([^/]+)/`)
)

// IsCall reports whether a request could have a model do work. One that only reads, as for the list of models, could not.
func IsCall(r *http.Request, body []byte) bool {
	reads := r.Method == http.MethodGet || r.Method == http.MethodHead || r.Method == http.MethodOptions || r.Method == http.MethodDelete
	return !reads || len(body) > 0 || r.Header["Upgrade"] != nil
}

// readRequest fails with the end of a sentence that starts "The request".
func readRequest(r *http.Request, body []byte, needsModel bool) (req request, err error) {
	switch {
	case r.Header["Upgrade"] != nil && len(body) == 0 || r.Method == http.MethodConnect:
		return req, errors.New("would switch to a protocol in which tokens cannot be counted")
	case coding.Of(r.Header) != "":
		return req, errors.New("has a compressed body")
	case len(body) == 0:
		body = []byte("{}")
	case !needsModel && bytes.HasPrefix(body, []byte("--")) && strings.HasPrefix(r.Header.Get("Content-Type"), "multipart/"):
		return request{input: mediaTokens(len(body)), choices: 1}, nil
	case !json.Valid(body) || body[skipSpace(body, 0)] != '{':
		return req, errors.New("has a body that is not one JSON object")
	}
	o, err := readObject(body, skipSpace(body, 0), requestNames)
	if err != nil {
		return req, err
	}
	path := strings.ToLower(strings.TrimRight(r.URL.Path, "/"))
	req.input = inputTokens(body)
	var modelErr, usageErr error
	req.model, modelErr = modelOf(r, o)
	if strings.HasSuffix(path, "/completions") {
		req.withUsage, usageErr = askForUsage(o)
	}
	return req, cmp.Or(modelErr, usageErr, req.readOutput(path, o))
}

func modelOf(r *http.Request, o object) (string, error) {
	model := unquote(o.value("model"))
	if model == "" && o.value("model") != nil {
		return "", errors.New("has a model that is not a name")
	}
	named := r.URL.Query()["model"]
	if inPath := geminiPath.FindStringSubmatch(r.URL.Path); inPath != nil {
		named, model = append(named, inPath[1]), cmp.Or(strings.TrimPrefix(model, "models/"), inPath[1])
	} else if inPath := azurePath.FindStringSubmatch(r.URL.Path); inPath != nil {
		named, model = append(named, inPath[1]), cmp.Or(model, inPath[1])
	}
	if slices.ContainsFunc(named, func(name string) bool { return name != model }) {
		return "", errors.New("names one model in its URL, and another in its body")
	}
	if model != "" && auth.ValidateID("model", model) != nil {
		return "", errors.New("has a model that is not a name")
	}
	return model, nil
}

// askForUsage is for OpenAI's chat, whose stream has none otherwise.
func askForUsage(o object) ([][]byte, error) {
	streams, err := o.flag("stream")
	if err != nil || !streams {
		return nil, err
	}
	if o.value("stream_options") == nil {
		return o.with("stream_options", `{"include_usage":true}`), nil
	}
	options, err := o.object("stream_options", streamNames)
	asks, flagErr := options.flag("include_usage")
	if err = cmp.Or(err, flagErr); err != nil || asks {
		return nil, err
	}
	return options.with("include_usage", "true"), nil
}

// readOutput takes only the limit that the path's API obeys, where the path tells which that is.
func (req *request) readOutput(path string, o object) error {
	gemini, geminiErr := o.object("generationConfig", geminiNames)
	ollama, ollamaErr := o.object("options", ollamaNames)
	chat, chatErr := o.most("max_tokens", "max_completion_tokens", "n_predict")
	responses, responsesErr := o.most("max_output_tokens")
	ofGemini, ofGeminiErr := gemini.most("maxOutputTokens")
	ofOllama, ofOllamaErr := ollama.most("num_predict")
	n, nErr := o.most("n")
	bestOf, bestOfErr := o.most("best_of")
	candidates, candidatesErr := gemini.most("candidateCount")
	req.choices = min(max(n, bestOf, candidates, 1)*o.texts("prompt"), 1_000_000)

	endsIn := func(ends ...string) bool {
		return slices.ContainsFunc(ends, func(end string) bool { return strings.HasSuffix(path, end) })
	}
	switch {
	case endsIn("/embeddings", "/embed", "embedcontent", "embedcontents", "/count_tokens", ":counttokens", "/rerank", "/moderations"):
		req.choices = 0
	case endsIn("/completions", "/messages"):
		if o.value("max_tokens") != nil || o.value("max_completion_tokens") != nil {
			req.limit = chat
		}
	case endsIn("/responses"):
		req.limit = responses
	case endsIn("generatecontent"):
		req.limit = ofGemini
	case endsIn("/api/chat", "/api/generate"):
		req.limit = ofOllama
	default:
		req.limit = max(chat, responses, ofGemini, ofOllama)
	}
	return cmp.Or(geminiErr, ollamaErr, chatErr, responsesErr, ofGeminiErr, ofOllamaErr, nErr, bestOfErr, candidatesErr)
}

// smallMedia is the size up to which an image, a sound or a file in base64 is counted as text is.
const smallMedia = 4096

func mediaTokens(size int) int64 { return int64(min(size, smallMedia+size/16)) }

// inputTokens counts a token for each byte, since none is shorter. Media have far fewer.
func inputTokens(body []byte) int64 {
	tokens := int64(len(body))
	var name []byte
	for at := 0; len(body) > smallMedia; {
		next := bytes.IndexByte(body[at:], '"')
		if next < 0 {
			break
		}
		start := at + next
		at = skipString(body, start)
		switch text := body[start+1 : at-1]; {
		case len(text) <= smallMedia:
			name = text
		case slices.Contains([]string{"data", "images", "url", "image_url", "file_data"}, string(name)) && bytes.IndexByte(text, ' ') < 0:
			tokens -= int64(len(text)) - mediaTokens(len(text))
		}
	}
	return tokens
}
