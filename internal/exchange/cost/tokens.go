package cost

import (
	"cmp"
	"net/http"

	"github.com/caddy-tollgate/tollgate/internal/ledger"
	"github.com/caddy-tollgate/tollgate/internal/problem"
)

// maxTokens bounds each count, so that no sum of them overflows.
const maxTokens = 1_000_000_000_000

// eventsWithNoToken is more events than it takes to open and close a stream. Each other event has a token at least.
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

// The fields of the formats. The fields before partial are counts.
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
	// Anthropic counts these besides the input.
	cacheRead
	cacheCreation
	// Gemini counts these besides its prompt and its candidates.
	toolPrompt
	thoughts

	// partial marks a document whose counts are not the last: it has a part of the answer. start,
	// which opens Anthropic's stream, and choice, in a chunk of OpenAI's stream, mark such a document too.
	partial
	start
	choice
	failure
)

var usagePaths = func() *pathNode {
	root := new(pathNode)
	for _, in := range []string{"usage.", "message.usage.", "response.usage."} {
		for path, f := range map[string]field{
			"prompt_tokens":     prompt,
			"completion_tokens": completion,
			"total_tokens":      total,
			"input_tokens":      input,
			"output_tokens":     output,

			"prompt_tokens_details.cached_tokens":      cached,
			"input_tokens_details.cached_tokens":       cached,
			"prompt_tokens_details.cache_write_tokens": cacheWritten,
			"input_tokens_details.cache_write_tokens":  cacheWritten,
			"cache_read_input_tokens":                  cacheRead,
			"cache_creation_input_tokens":              cacheCreation,
		} {
			root.add(in+path, f)
		}
	}
	for path, f := range map[string]field{
		"usageMetadata.promptTokenCount":        prompt,
		"usageMetadata.candidatesTokenCount":    completion,
		"usageMetadata.cachedContentTokenCount": cached,
		"usageMetadata.toolUsePromptTokenCount": toolPrompt,
		"usageMetadata.thoughtsTokenCount":      thoughts,
		"usageMetadata.totalTokenCount":         total,

		"prompt_eval_count": input,
		"eval_count":        output,

		"message.usage":  start,
		"candidates":     partial,
		"choices.0":      choice,
		"error":          failure,
		"response.error": failure,
	} {
		root.add(path, f)
	}
	return root
}()

// Reader reads a request, and returns the reader of its response, and the body to send in its place. It
// refuses with a *problem.Problem a request whose cost could not be held or found. asked says that an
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
	reader := &Reader{Held: c.held, counter: c, scanner: scanner{root: usagePaths, allowsArray: true}}
	if req.withUsage != nil || asked {
		reader.fateOfEvent = c.fateOfEvent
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
	// doc is what the present document has, and last what the last document with a count had.
	doc, last document
	// hasOutput says that the output has been counted, if only as zero.
	hasOutput, failed bool
}

// document says which kinds of field a JSON document has had.
type document struct{ count, partial, start, choice bool }

func (c *tokenCounter) note(f field, value []byte) {
	switch {
	case f == documentStart:
		c.documents++
		c.doc = document{}
	case value[0] == 'n':
		// A null says nothing.
	case f == failure:
		c.failed = true
	case f >= partial:
		c.doc.partial = true
		c.doc.start = c.doc.start || f == start
		c.doc.choice = c.doc.choice || f == choice
	default:
		c.hasOutput = c.hasOutput || f == completion || f == output || f == total
		// Some servers write zero for what an event does not count.
		if n, ok := parseAmount(value, maxTokens); ok && n > 0 {
			c.counts[f] = n
			c.doc.count = true
		}
	}
	if c.doc.count {
		c.last = c.doc
	}
}

// fateOfEvent hides the chunk that has the usage and no choice.
func (c *tokenCounter) fateOfEvent(ended bool) eventFate {
	fate := undecided
	switch {
	case c.doc.choice:
		fate = shown
	case c.doc.count:
		fate = hidden
	}
	if ended {
		c.doc = document{}
	}
	return fate
}

func (c *tokenCounter) usage() ledger.Usage {
	n := &c.counts
	u := ledger.Usage{
		Model:  c.estimate.Model,
		Input:  cmp.Or(n[prompt], n[input]) + n[toolPrompt],
		Output: cmp.Or(n[completion], n[output]) + n[thoughts],
	}
	// Some servers count reasoning only in the total, and some give nothing else.
	switch {
	case u.Input+u.Output == 0:
		u.Input = n[total]
	case n[cacheRead]+n[cacheCreation] == 0:
		u.Output = max(u.Output, n[total]-u.Input)
	}
	if n[prompt] == 0 && n[cached] == 0 {
		u.CacheRead = n[cacheRead]
		u.CacheWrite = n[cacheCreation]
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
	isFinal := !c.last.partial || (e == Whole && !c.last.start)
	if counted && isFinal {
		return Result{Cost: max(c.price.of(u), c.least), Usage: &u}
	}

	least := c.held
	estimate := c.estimate
	if e == Broken {
		least = c.least
		estimate.Input = (estimate.Input + usualTokenBytes - 1) / usualTokenBytes
		estimate.Output = min(estimate.Output, length)
	}
	if u.Input+u.CacheRead+u.CacheWrite == 0 {
		u.Input = estimate.Input
	}
	u.Output = max(u.Output, estimate.Output, c.documents-eventsWithNoToken)
	return Result{Cost: max(c.price.of(u), least), Missing: e.reason(), Usage: &u}
}
