package cost

import (
	"cmp"
	"net/http"

	"github.com/caddy-tollgate/tollgate/internal/ledger"
	"github.com/caddy-tollgate/tollgate/internal/problem"
)

// maxTokens bounds each count, so that no sum of them overflows.
const maxTokens = 1_000_000_000_000

// eventsWithNoToken is more than open and close a stream. Each of the others has a token at least.
const eventsWithNoToken = 16

// usualTokenBytes is about the length of a token of English.
const usualTokenBytes = 4

// Tokens prices a call to a model by the tokens that its response counts.
type Tokens struct {
	Prices Prices
	// MaxOutput is what is held for a request that sets no limit on its output.
	MaxOutput int64
	// Least is the least that a request costs.
	Least int64
}

// The fields of the formats. Those before partial are counts.
const (
	_ field = iota
	// OpenAI's chat and embeddings.
	prompt
	completion
	total
	// OpenAI's Responses, Anthropic and Ollama.
	input
	output
	// These are a part of the prompt or the input.
	cached
	cacheWritten
	// Anthropic's are besides it.
	cacheRead
	cacheCreation
	// Gemini's are besides its prompt and its candidates.
	toolPrompt
	thoughts

	// partial marks a document whose counts are not the last: it has a part of the answer. The start
	// of Anthropic's and a choice of OpenAI's are such too.
	partial
	start
	choice
	failure
)

var usagePlaces = func() *place {
	root := new(place)
	for _, in := range []string{"usage.", "message.usage.", "response.usage."} {
		for path, f := range map[string]field{
			"prompt_tokens": prompt, "completion_tokens": completion, "total_tokens": total, "input_tokens": input, "output_tokens": output,
			"prompt_tokens_details.cached_tokens": cached, "input_tokens_details.cached_tokens": cached,
			"prompt_tokens_details.cache_write_tokens": cacheWritten, "input_tokens_details.cache_write_tokens": cacheWritten,
			"cache_read_input_tokens": cacheRead, "cache_creation_input_tokens": cacheCreation,
		} {
			root.add(in+path, f)
		}
	}
	for path, f := range map[string]field{
		"usageMetadata.promptTokenCount": prompt, "usageMetadata.candidatesTokenCount": completion, "usageMetadata.cachedContentTokenCount": cached,
		"usageMetadata.toolUsePromptTokenCount": toolPrompt, "usageMetadata.thoughtsTokenCount": thoughts, "usageMetadata.totalTokenCount": total,
		"prompt_eval_count": input, "eval_count": output,
		"message.usage": start, "candidates": partial, "choices.0": choice, "error": failure, "response.error": failure,
	} {
		root.add(path, f)
	}
	return root
}()

// Reader reads a request, and returns the reader of its response, and the body to send in its place. It
// refuses with a *problem.Problem one whose cost could not be held or found. asked says that an
// earlier reader of the request has AskedForUsage, so that its body is no longer the client's.
func (t *Tokens) Reader(r *http.Request, body []byte, asked bool) (*Reader, [][]byte, error) {
	req, err := t.readRequest(r, body)
	if err != nil {
		return nil, nil, problem.RequestUnreadable(err)
	}
	price, ok := t.Prices.of(req.model)
	if !ok {
		return nil, nil, problem.ModelNotOffered(req.model)
	}
	c := &tokenCounter{price: price, least: t.Least, estimate: ledger.Usage{Model: req.model, Input: req.input}}
	c.estimate.Output = min(req.limit*req.choices, maxTokens)
	c.held = max(price.most(c.estimate.Input, c.estimate.Output), t.Least)
	reader := &Reader{Held: c.held, counter: c, scanner: scanner{root: usagePlaces, listed: true}}
	if req.withUsage != nil || asked {
		reader.hides = c.fate
	}
	if req.withUsage == nil {
		return reader, [][]byte{body}, nil
	}
	return reader, req.withUsage, nil
}

// tokenCounter keeps the last of each count, since the counts of a stream are cumulative.
type tokenCounter struct {
	price       Price
	least, held int64
	estimate    ledger.Usage

	counts    [partial]int64
	documents int64
	// doc is what the present document has, and last what the last one with a count had.
	doc, last document
	// hasOutput says that the output has been counted, if only as zero.
	hasOutput, failed bool
}

type document struct{ count, partial, start, choice bool }

func (c *tokenCounter) note(f field, value []byte) {
	switch {
	case f == 0:
		c.documents++
		c.doc = document{}
	case value[0] == 'n':
	case f == failure:
		c.failed = true
	case f >= partial:
		c.doc = document{c.doc.count, true, c.doc.start || f == start, c.doc.choice || f == choice}
	default:
		c.hasOutput = c.hasOutput || f == completion || f == output || f == total
		// Some servers write zero for what an event does not count.
		if n, ok := parseAmount(value, maxTokens); ok && n > 0 {
			c.counts[f], c.doc.count = n, true
		}
	}
	if c.doc.count {
		c.last = c.doc
	}
}

// fate hides the chunk that has the usage and no choice.
func (c *tokenCounter) fate(ended bool) (its fate) {
	switch {
	case c.doc.choice:
		its = shown
	case c.doc.count:
		its = hidden
	}
	if ended {
		c.doc = document{}
	}
	return its
}

func (c *tokenCounter) usage() ledger.Usage {
	n := &c.counts
	u := ledger.Usage{Model: c.estimate.Model, Input: cmp.Or(n[prompt], n[input]) + n[toolPrompt], Output: cmp.Or(n[completion], n[output]) + n[thoughts]}
	// Some servers count reasoning only in the total, and some give nothing else.
	switch {
	case u.Input+u.Output == 0:
		u.Input = n[total]
	case n[cacheRead]+n[cacheCreation] == 0:
		u.Output = max(u.Output, n[total]-u.Input)
	}
	if n[prompt] == 0 && n[cached] == 0 {
		u.CacheRead, u.CacheWrite = n[cacheRead], n[cacheCreation]
	}
	if u.CacheRead+u.CacheWrite == 0 {
		u.CacheRead = min(n[cached], u.Input)
		u.CacheWrite = min(n[cacheWritten], u.Input-u.CacheRead)
		u.Input -= u.CacheRead + u.CacheWrite
	}
	return u
}

// result charges what was held if the counts are missing, or more if the response shows that it has cost
// more. An upstream that fails is not the client's doing, so then no more is charged than can have been sent.
func (c *tokenCounter) result(e Ending, length int64) Result {
	if c.failed && e == Whole {
		e = Broken
	}
	u := c.usage()
	counted := u.Input+u.Output+u.CacheRead+u.CacheWrite > 0 && (c.hasOutput || c.estimate.Output == 0)
	if counted && (!c.last.partial || e == Whole && !c.last.start) {
		return Result{Cost: max(c.price.of(u), c.least), Usage: &u}
	}
	least, input, most := c.held, c.estimate.Input, c.estimate.Output
	if e == Broken {
		least, input, most = c.least, (input+usualTokenBytes-1)/usualTokenBytes, min(most, length)
	}
	if u.Input+u.CacheRead+u.CacheWrite == 0 {
		u.Input = input
	}
	u.Output = max(u.Output, most)
	u.Output = max(u.Output, c.documents-eventsWithNoToken)
	return Result{Cost: max(c.price.of(u), least), Missing: e.reason(), Usage: &u}
}
