package cost

import (
	"bytes"
	"cmp"
	"errors"
	"net/http"
	"regexp"
	"slices"
	"strings"

	"github.com/caddy-tollgate/tollgate/internal/idempotency/coding"
	"github.com/caddy-tollgate/tollgate/internal/problem/valid"
)

// request is what a call to a model says of its cost.
type request struct {
	model string
	// input is an estimate of its tokens. limit is on the output of each of its choices.
	input, limit, choices int64
	// withUsage is nil, or is the body changed so that its stream ends with the usage.
	withUsage [][]byte
}

var (
	requestNames = spellingsOf(
		"model", "stream", "stream_options", "max_tokens", "max_completion_tokens", "max_output_tokens", "n_predict",
		"n", "background", "best_of", "prompt", "options", "generationConfig/generation_config",
	)
	streamNames = spellingsOf("include_usage")
	geminiNames = spellingsOf("maxOutputTokens/max_output_tokens", "candidateCount/candidate_count")
	ollamaNames = spellingsOf("num_predict")

	// Gemini has the model in the path, and Azure the deployment, which then counts instead of the body's.
	geminiPath = regexp.MustCompile(`/(?:models|tunedModels)/([^/]+):\w+/*$`)
	azurePath  = regexp.MustCompile(`(?i)^/openai/deployments/([^/]+)/`)
)

// IsCall reports whether a request could have a model do work. A request that only reads, as for the list of
// models, could not.
func IsCall(r *http.Request, body []byte) bool {
	switch r.Method {
	case http.MethodGet, http.MethodHead, http.MethodOptions, http.MethodDelete:
		return len(body) > 0 || r.Header["Upgrade"] != nil
	default:
		return true
	}
}

// readRequest fails with the end of a sentence that starts "The request".
func (t *Tokens) readRequest(r *http.Request, body []byte) (req request, err error) {
	if err := checkHead(r, body); err != nil {
		return req, err
	}
	if len(body) == 0 {
		body = []byte("{}")
	}
	isUpload := bytes.HasPrefix(body, []byte("--")) && strings.HasPrefix(r.Header.Get("Content-Type"), "multipart/")
	if isUpload && len(t.Prices) == 0 {
		return request{input: mediaTokens(len(body)), limit: t.MaxOutput, choices: 1}, nil
	}

	var isObject bool
	req.input, isObject = surveyBody(body)
	if !isObject {
		return req, errors.New("has a body that is not one JSON object")
	}
	o, err := readObject(body, skipSpace(body, 0), requestNames)
	if err != nil {
		return req, err
	}
	inBackground, err := o.flag("background")
	if err != nil {
		return req, err
	}
	if inBackground {
		return req, errors.New("is for the background, and its answer would have no usage")
	}
	req.model, err = modelOf(r, o)
	if err != nil {
		return req, err
	}

	path := strings.ToLower(strings.TrimRight(r.URL.Path, "/"))
	if strings.HasSuffix(path, "/completions") {
		req.withUsage, err = askForUsage(o)
		if err != nil {
			return req, err
		}
	}
	err = req.readOutput(path, o, t.MaxOutput)
	return req, err
}

// checkHead refuses a request whose URL or header would keep its cost from being found.
func checkHead(r *http.Request, body []byte) error {
	query := r.URL.Query()
	asksForPart := query.Has("fields") || query.Has("$fields") || r.Header["X-Goog-Fieldmask"] != nil
	asksForOtherFormat := slices.ContainsFunc(slices.Concat(query["alt"], query["$alt"]), func(alt string) bool {
		return alt != "sse" && !strings.HasPrefix(alt, "json")
	})
	switch {
	case (r.Header["Upgrade"] != nil && len(body) == 0) || r.Method == http.MethodConnect:
		return errors.New("would switch to a protocol in which tokens cannot be counted")
	case coding.Of(r.Header) != "":
		return errors.New("has a compressed body")
	case asksForPart || asksForOtherFormat:
		return errors.New("asks for only a part of the answer, or for one that is not JSON")
	default:
		return nil
	}
}

func modelOf(r *http.Request, o object) (string, error) {
	model := unquote(o.value("model"))
	if model == "" && o.value("model") != nil {
		return "", errors.New("has a model that is not a name")
	}
	named := r.URL.Query()["model"]
	if inPath := geminiPath.FindStringSubmatch(r.URL.Path); inPath != nil {
		named = append(named, inPath[1])
		model = cmp.Or(strings.TrimPrefix(model, "models/"), inPath[1])
	} else if inPath := azurePath.FindStringSubmatch(r.URL.Path); inPath != nil {
		named = append(named, inPath[1])
		model = cmp.Or(model, inPath[1])
	}
	if slices.ContainsFunc(named, func(name string) bool { return name != model }) {
		return "", errors.New("names one model in its URL, and another in its body")
	}
	if model != "" && valid.ID("model", model) != nil {
		return "", errors.New("has a model that is not a name")
	}
	return model, nil
}

// askForUsage is for OpenAI's chat, whose stream has no usage otherwise. It returns nil if the body need not change.
func askForUsage(o object) ([][]byte, error) {
	streams, err := o.flag("stream")
	if err != nil || !streams {
		return nil, err
	}
	if o.value("stream_options") == nil {
		return o.with("stream_options", `{"include_usage":true}`), nil
	}
	options, err := o.object("stream_options", streamNames)
	if err != nil {
		return nil, err
	}
	if asks, err := options.flag("include_usage"); err != nil || asks {
		return nil, err
	}
	return options.with("include_usage", "true"), nil
}

// readOutput takes only the limit that the path's API obeys, where the path tells which that is.
func (req *request) readOutput(path string, o object, unlimited int64) error {
	gemini, err := o.object("generationConfig", geminiNames)
	if err != nil {
		return err
	}
	ollama, err := o.object("options", ollamaNames)
	if err != nil {
		return err
	}
	// Every count must be a number, whichever of them the API obeys.
	var firstErr error
	count := func(in object, unlimited int64, names ...string) int64 {
		n, err := in.most(unlimited, names...)
		if firstErr == nil {
			firstErr = err
		}
		return n
	}
	chat := count(o, unlimited, "max_tokens", "max_completion_tokens", "n_predict")
	responses := count(o, unlimited, "max_output_tokens")
	ofGemini := count(gemini, unlimited, "maxOutputTokens")
	ofOllama := count(ollama, unlimited, "num_predict")
	choicesPerPrompt := max(count(o, 1, "n", "best_of"), count(gemini, 1, "candidateCount"), 1)
	if firstErr != nil {
		return firstErr
	}
	req.choices = min(choicesPerPrompt*o.countTexts("prompt"), 1_000_000)

	endsIn := func(ends ...string) bool {
		return slices.ContainsFunc(ends, func(end string) bool { return strings.HasSuffix(path, end) })
	}
	switch {
	case endsIn("/embeddings", "/embed", "embedcontent", "embedcontents"),
		endsIn("/count_tokens", ":counttokens", "/rerank", "/moderations"):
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
	req.limit = cmp.Or(req.limit, unlimited)
	return nil
}
