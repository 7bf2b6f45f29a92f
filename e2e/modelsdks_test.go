// The SDKs take a minute to compile, which is not worth a second time.
//go:build !race

package e2e

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/anthropics/anthropic-sdk-go/v2"
	anthropicoption "github.com/anthropics/anthropic-sdk-go/v2/option"
	"github.com/openai/openai-go/v3"
	openaioption "github.com/openai/openai-go/v3/option"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

const sdkSite = "log; api_limit /v1/* 5 1h; " + modelSite

// wantRequests fails if an SDK has retried.
func wantRequests(t *testing.T, c *rig.Caddy, n int) {
	t.Helper()
	rig.Eventually(t, "the requests are logged", func() bool { return strings.Count(c.Log(), "handled request") >= n })
	rig.Equal(t, "requests", strings.Count(c.Log(), "handled request"), n)
}

func TestOpenAISDK(t *testing.T) {
	t.Parallel()
	c, _ := startModel(t, rig.Embedded, "errors openai", sdkSite, 200)
	client := openai.NewClient(openaioption.WithBaseURL("http://"+c.Addr+"/v1"), openaioption.WithAPIKey(acme))
	call := func(model string, limit int64) openai.ChatCompletionNewParams {
		return openai.ChatCompletionNewParams{
			Model: model, MaxTokens: openai.Int(limit),
			Messages: []openai.ChatCompletionMessageParamUnion{openai.UserMessage("Hello")},
		}
	}
	_, err := client.Chat.Completions.New(t.Context(), call("big", 5))
	rig.Must(t, err)
	var text string
	stream := client.Chat.Completions.NewStreaming(t.Context(), call("small", 4))
	for stream.Next() {
		text += stream.Current().Choices[0].Delta.Content // which the chunk with the usage would not have
	}
	rig.Must(t, stream.Err())
	rig.Equal(t, "the text", text, "aaaa")
	wantUsed(t, c, 20+4)

	for _, refused := range []struct{ key, model, want string }{
		{"sk_live_wrong", "small", "401 authentication_error api_key_invalid"},
		{acme, "huge", "400 invalid_request_error model_not_offered"},
		{acme, "big", "402 insufficient_quota insufficient_credits"},
		{acme, "small", "402 insufficient_quota insufficient_credits"},
		{acme, "small", "429 rate_limit_error rate_limit_exceeded"},
	} {
		key := openaioption.WithAPIKey(refused.key)
		_, err := client.Chat.Completions.New(t.Context(), call(refused.model, 999), key)
		e, ok := errors.AsType[*openai.Error](err)
		rig.Equal(t, fmt.Sprint(err, " is the SDK's own"), ok && e.Message != "", true)
		rig.Equal(t, "the error", fmt.Sprint(e.StatusCode, " ", e.Type, " ", e.Code), refused.want)
	}
	wantRequests(t, c, 7)
}

func TestAnthropicSDK(t *testing.T) {
	t.Parallel()
	c, _ := startModel(t, rig.Embedded, "errors anthropic", sdkSite, 200)
	client := anthropic.NewClient(anthropicoption.WithBaseURL("http://"+c.Addr), anthropicoption.WithAPIKey(acme))
	call := func(limit int64) anthropic.MessageNewParams {
		return anthropic.MessageNewParams{
			Model: "big", MaxTokens: limit,
			Messages: []anthropic.MessageParam{anthropic.NewUserMessage(anthropic.NewTextBlock("Hello"))},
		}
	}
	_, err := client.Messages.New(t.Context(), call(5))
	rig.Must(t, err)
	var message anthropic.Message
	stream := client.Messages.NewStreaming(t.Context(), call(4))
	for stream.Next() {
		rig.Must(t, message.Accumulate(stream.Current()))
	}
	rig.Must(t, stream.Err())
	rig.Equal(t, "the output", message.Usage.OutputTokens, 4)
	wantUsed(t, c, 20+18)

	_, err = client.Messages.New(t.Context(), call(999))
	e, ok := errors.AsType[*anthropic.Error](err)
	rig.Equal(t, fmt.Sprint(err, " is the SDK's own"), ok && e.RequestID != "", true)
	rig.Equal(t, "the error", fmt.Sprint(e.StatusCode, " ", e.Type()), "402 billing_error")
	rig.Contains(t, e.RawJSON(), "Add credits")

	// The SDK would retry a 409, but this request may have run.
	keyed := []anthropicoption.RequestOption{
		anthropicoption.WithHeader("Idempotency-Key", "k"),
		anthropicoption.WithHeader("X-Break", "header"),
	}
	_, err = client.Messages.New(t.Context(), call(1), keyed...)
	rig.Fails(t, err, "409", "may have taken effect")
	c.Upstream.WantDeliveries(3)
	wantRequests(t, c, 5)
}
