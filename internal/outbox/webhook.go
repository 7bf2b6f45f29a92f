package outbox

import (
	"bytes"
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/auth/netaddr"
)

const (
	webhookTimeout = 10 * time.Second
	minSecretBytes = 16
)

// Webhook is a Sink that posts events, signed as Standard Webhooks describes.
type Webhook struct {
	url  string
	keys [][]byte
	// single says that the receiver takes one event at a time, and no array.
	single bool
	client *http.Client
}

// NewWebhook returns a webhook that signs with each of the secrets. Its errors, and the errors
// of its deliveries, never quote the URL, which may hold a token.
func NewWebhook(address string, secrets []string, single bool) (*Webhook, error) {
	if _, ok := netaddr.ParseWebURL(address); !ok {
		return nil, errors.New("the URL must start with http:// or https:// and a host")
	}
	var keys [][]byte
	for _, secret := range secrets {
		key, err := base64.StdEncoding.DecodeString(strings.TrimPrefix(secret, "whsec_"))
		if err != nil || len(key) < minSecretBytes {
			return nil, fmt.Errorf("the secret must be whsec_ and at least %d bytes in base64, "+
				"as from: openssl rand -base64 32", minSecretBytes)
		}
		keys = append(keys, key)
	}
	transport := &http.Transport{
		Proxy: http.ProxyFromEnvironment, ForceAttemptHTTP2: true, IdleConnTimeout: time.Minute,
	}
	client := &http.Client{
		Timeout:       webhookTimeout,
		Transport:     transport,
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
	return &Webhook{url: address, keys: keys, single: single, client: client}, nil
}

// Close implements Sink.
func (w *Webhook) Close() { w.client.CloseIdleConnections() }

// Publish implements Sink. A batch that is rejected is halved, until the events at fault stand alone.
// A webhook for single events must be given one at a time.
func (w *Webhook) Publish(ctx context.Context, events []Event) []error {
	err := w.post(ctx, events)
	if len(events) == 1 || !errors.As(err, new(Rejection)) {
		return slices.Repeat([]error{err}, len(events))
	}
	half := len(events) / 2
	results := w.Publish(ctx, events[:half])
	if last := results[half-1]; last != nil && !errors.As(last, new(Rejection)) {
		return append(results, slices.Repeat([]error{last}, len(events)-half)...)
	}
	return append(results, w.Publish(ctx, events[half:])...)
}

func (w *Webhook) post(ctx context.Context, events []Event) error {
	body, mediaType := encode(events), "application/cloudevents-batch+json"
	if w.single {
		body, mediaType = encode(events[0]), "application/cloudevents+json"
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, w.url, bytes.NewReader(body))
	if err != nil {
		return withoutURL(err)
	}
	sum := sha256.Sum256(body)
	id, stamp := fmt.Sprintf("msg_%x", sum[:16]), strconv.FormatInt(time.Now().Unix(), 10)
	signatures := make([]string, len(w.keys))
	for i, key := range w.keys {
		mac := hmac.New(sha256.New, key)
		mac.Write([]byte(id + "." + stamp + "."))
		mac.Write(body)
		signatures[i] = "v1," + base64.StdEncoding.EncodeToString(mac.Sum(nil))
	}
	req.Header = http.Header{
		"Content-Type":      {mediaType},
		"User-Agent":        {"Tollgate"},
		"Webhook-Id":        {id},
		"Webhook-Timestamp": {stamp},
		"Webhook-Signature": {strings.Join(signatures, " ")},
	}
	resp, err := w.client.Do(req)
	if err != nil {
		return batchError{error: withoutURL(err), timedOut: os.IsTimeout(err)}
	}
	defer resp.Body.Close()
	_, _ = io.CopyN(io.Discard, resp.Body, 64<<10) // so that the connection can be used again
	return classify(resp)
}

func withoutURL(err error) error {
	if e, ok := errors.AsType[*url.Error](err); ok {
		return e.Err
	}
	return err
}

// classify tells a refusal of the events from a failure of the address, the secret or the receiver.
func classify(resp *http.Response) error {
	answer := fmt.Sprintf("the webhook answered %d", resp.StatusCode)
	switch resp.StatusCode {
	case http.StatusBadRequest, http.StatusConflict, http.StatusRequestEntityTooLarge, http.StatusUnprocessableEntity:
		return Rejection(answer)
	case http.StatusUnsupportedMediaType:
		answer += `; if it takes only single CloudEvents, give the sink "batch 1"`
	}
	if resp.StatusCode/100 == 2 {
		return nil
	}
	failure, after := batchError{error: errors.New(answer)}, resp.Header.Get("Retry-After")
	if resp.StatusCode == http.StatusTooManyRequests {
		failure.pause = firstPause
	}
	if seconds, err := strconv.ParseUint(after, 10, 31); err == nil {
		failure.pause = time.Duration(seconds) * time.Second
	} else if at, err := http.ParseTime(after); err == nil {
		failure.pause = time.Until(at)
	}
	return failure
}
