package token

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/problem"
	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

func TestForeignSessionNamesAPersonOrIsInvalid(t *testing.T) {
	for _, tc := range []struct {
		fields         ForeignSessions
		token, session string
		// want is empty for a session that is invalid.
		want string
	}{
		{ForeignSessions{}, "a", `{"user_id": 7}`, "&{session:7 7 [] []}"},
		{ForeignSessions{}, "a", `{"subject": "ann", "account": "acme"}`, "&{acme ann [] []}"},
		{
			ForeignSessions{AccountField: "org", SubjectField: "user.id", RoleField: "user.role"},
			"a", `{"org": "acme", "user": {"id": 7, "role": "clerk"}}`, "&{acme 7 [clerk] []}",
		},
		{ForeignSessions{AccountField: "org"}, "a", `{"user_id": 7}`, ""},
		{ForeignSessions{}, "a", `{"cart": []}`, ""},
		{ForeignSessions{}, "a", `user_id|i:7;`, ""},
		{ForeignSessions{}, "b", `{"user_id": 7}`, ""},
		{ForeignSessions{}, "{a}", `{"user_id": 7}`, ""},
	} {
		tc.fields.Prefix = "sess:"
		stored := map[string]string{"sess:a": tc.session, "sess:{a}": tc.session}
		read := func(_ context.Context, key string) ([]byte, error) { return []byte(stored[key]), nil }
		person, err := NewForeignSessions(tc.fields).Find(t.Context(), read, tc.token, noon)
		if tc.want == "" {
			rig.Equal[error](t, tc.token+" with "+tc.session, err, problem.SessionInvalid)
		} else {
			rig.Equal(t, tc.session, fmt.Sprint(person), tc.want)
		}
	}
}

func TestForeignLogoutIsNoticedWithinASecond(t *testing.T) {
	sessions, stored := NewForeignSessions(ForeignSessions{}), []byte(`{"user_id": 7}`)
	read := func(ctx context.Context, _ string) ([]byte, error) { return stored, ctx.Err() }
	works := func(after time.Duration) bool {
		_, err := sessions.Find(t.Context(), read, "a", noon.Add(after))
		return err == nil
	}
	rig.Equal(t, "it works", works(0), true)
	stored = nil
	rig.Equal(t, "it is served from the cache", works(999*time.Millisecond), true)
	rig.Equal(t, "it works a second later", works(time.Second), false)
}
