package outbox

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"strings"
	"testing"
	"testing/synctest"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

func TestPostIsSignedWithEachSecret(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		keys := []string{"the old secret key", "the new secret key"}
		var secrets []string
		for _, key := range keys {
			secrets = append(secrets, "whsec_"+base64.StdEncoding.EncodeToString([]byte(key)))
		}
		webhook, err := NewWebhook("http://receiver.test", secrets, false)
		rig.Must(t, err)
		r := new(receiver)
		webhook.client.Transport = r
		events := []Event{Entry{Type: KeyCreated}.Event()}
		rig.Must(t, webhook.Publish(t.Context(), events)[0])

		h := r.received()[0].header
		rig.Equal(t, "the time", h.Get("Webhook-Timestamp"), "946684800")
		var want []string
		for _, key := range keys {
			mac := hmac.New(sha256.New, []byte(key))
			fmt.Fprintf(mac, "%s.946684800.%s", h.Get("Webhook-Id"), encode(events))
			want = append(want, "v1,"+base64.StdEncoding.EncodeToString(mac.Sum(nil)))
		}
		rig.Equal(t, "signatures", h.Get("Webhook-Signature"), strings.Join(want, " "))
	})
}

func TestErrorsOfAWebhookDoNotQuoteItsURLOrSecret(t *testing.T) {
	for _, tc := range []struct{ url, secret, want string }{
		{"receiver.test/hunter2", testSecret, "must start with http"},
		{"ftp://receiver.test/hunter2", testSecret, "must start with http"},
		{"http://receiver.test", "whsec_hunter2!", "in base64"},
		{"http://receiver.test", "whsec_hunter2A", "at least 16 bytes"},
	} {
		_, err := NewWebhook(tc.url, []string{tc.secret}, false)
		rig.Fails(t, err, tc.want)
		rig.Lacks(t, err.Error(), "hunter2")
	}
	sink, err := (&receiver{answer: always(0)}).route("hook", 0).Open()
	rig.Must(t, err)
	rig.Equal(t, "a failed post", fmt.Sprint(sink.Publish(t.Context(), make([]Event, 1))), "[connection refused]")
}
