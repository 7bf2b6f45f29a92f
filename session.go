package tollgate

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/auth/token"
	"github.com/caddy-tollgate/tollgate/internal/problem"
	"github.com/caddy-tollgate/tollgate/internal/store/redis"
)

// SessionConfig makes `api_auth` accept sessions: those made through the admin API,
// and those that an existing app keeps in Redis.
type SessionConfig struct {
	// The cookie that carries the token. Default: none is read.
	Cookie string `json:"cookie,omitempty"`

	// The header that carries the token. Default: `X-Session-Token`.
	Header string `json:"header,omitempty"`

	// Other origins, such as `https://app.example.com`, that may write by cookie.
	TrustedOrigins []string `json:"trusted_origins,omitempty"`

	// Also read an existing app's sessions, as JSON at this prefix and the token, in
	// the Redis store's database. They are never written.
	RedisPrefix string `json:"redis_prefix,omitempty"`

	// The member of such a session that names the account. Default: `account`; or
	// if it has none, the account is `session:<subject>`.
	AccountField string `json:"account_field,omitempty"`

	// The member that names the user. Default: `subject`, or else `user_id`.
	SubjectField string `json:"subject_field,omitempty"`

	// The member with the role or roles. Default: none, since an app's own
	// administrators need not be Tollgate's.
	RoleField string `json:"role_field,omitempty"`

	header  string
	origins *http.CrossOriginProtection
	foreign *token.ForeignSessions
}

func (c *SessionConfig) compile() (err error) {
	c.header, err = headerName(cmp.Or(c.Header, "X-Session-Token"))
	if c.Cookie != "" && (&http.Cookie{Name: c.Cookie}).Valid() != nil {
		err = fmt.Errorf("%q is not the name of a cookie", c.Cookie)
	}
	if strings.Contains(c.RedisPrefix, "{") {
		err = errors.New("redis_prefix cannot hold a brace")
	}
	c.origins = http.NewCrossOriginProtection()
	for _, origin := range c.TrustedOrigins {
		err = errors.Join(err, c.origins.AddTrustedOrigin(origin))
	}
	return err
}

func (c *SessionConfig) provision(store *StoreConfig) error {
	switch {
	case c.RedisPrefix == "" && c.AccountField+c.SubjectField+c.RoleField != "":
		return errors.New("account_field, subject_field and role_field need redis_prefix")
	case c.RedisPrefix == "":
	case store == nil || store.Redis == nil:
		return errors.New("redis_prefix needs the Redis store")
	default:
		c.foreign = token.NewForeignSessions(token.ForeignSessions{
			Prefix: c.RedisPrefix, AccountField: c.AccountField, SubjectField: c.SubjectField, RoleField: c.RoleField,
		})
	}
	return c.compile()
}

// credentialIn returns the session token that a request presents, if any. One that
// is repeated is no good: a sibling domain can plant a second cookie.
func (c *SessionConfig) credentialIn(r *http.Request) (credential, error) {
	found := credential{source: fromSessionHeader}
	values := r.Header[c.header]
	if strings.Join(values, "") == "" && c.Cookie != "" {
		found.source, values = fromCookie, nil
		for _, cookie := range r.CookiesNamed(c.Cookie) {
			values = append(values, cookie.Value)
		}
	}
	if len(values) > 1 {
		return credential{}, problem.SessionInvalid
	}
	found.value = strings.Join(values, "")
	return found, nil
}

// remove takes a session token off a request, and leaves its other cookies as they are.
func (c *SessionConfig) remove(h http.Header, cred credential) {
	if cred.source == fromSessionHeader {
		delete(h, c.header)
	}
	var kept []string
	for _, line := range h["Cookie"] {
		pairs := slices.DeleteFunc(strings.Split(line, ";"), func(pair string) bool {
			name, value, _ := strings.Cut(pair, "=")
			return strings.TrimSpace(name) == c.Cookie && strings.Trim(value, `" `) == cred.value
		})
		if len(pairs) > 0 {
			kept = append(kept, strings.TrimSpace(strings.Join(pairs, ";")))
		}
	}
	if h["Cookie"] = kept; kept == nil {
		delete(h, "Cookie")
	}
}

func (c *SessionConfig) authenticate(req *request, r *http.Request, cred credential, now time.Time) (auth.Caller, error) {
	person, err := c.find(req, cred.value, now)
	if err != nil {
		return auth.Caller{}, err
	}
	if cred.source == fromCookie && c.crossSiteWrite(r) {
		return auth.Caller{}, problem.CrossSite
	}
	caller, err := person.Caller(&req.budget, req.backend.store, auth.Session)
	if auth.IsSessionToken(cred.value) {
		caller.SessionID = auth.SessionID(auth.HashOf(cred.value))
	}
	return caller, err
}

func (c *SessionConfig) find(req *request, token string, now time.Time) (*auth.Person, error) {
	if len(token) > auth.MaxSecretBytes {
		return nil, problem.SessionInvalid
	}
	if auth.IsSessionToken(token) {
		switch session, err := req.backend.store.SessionByHash(&req.budget, auth.HashOf(token)); {
		case err == nil && now.Before(session.ExpiresAt):
			return &session.Person, nil
		case err != nil && !errors.Is(err, auth.ErrNotFound):
			return nil, err
		}
	}
	if c.foreign == nil {
		return nil, problem.SessionInvalid
	}
	return c.foreign.Find(&req.budget, req.backend.store.(*redis.Store).ReadForeign, token, now)
}

// crossSiteWrite takes a WebSocket for a write, though it starts with a GET.
func (c *SessionConfig) crossSiteWrite(r *http.Request) bool {
	asked := http.Request{Method: originalRequest(r).Method, URL: r.URL, Host: r.Host, Header: r.Header}
	if r.Header.Get("Upgrade") != "" {
		asked.Method = http.MethodPost
	}
	return c.origins.Check(&asked) != nil
}

// unmarshalCaddyfile parses the block of api_auth's session option:
//
//	session {
//		cookie         <name>
//		header         <name>
//		trusted_origin <origin>...
//		redis_prefix   <prefix>
//		account_field  <field>
//		subject_field  <field>
//		role_field     <field>
//	}
func (c *SessionConfig) unmarshalCaddyfile(d *caddyfile.Dispenser) error {
	return parseBlock(d, c.compile, options{
		"cookie":         text(&c.Cookie),
		"header":         text(&c.Header),
		"trusted_origin": list(&c.TrustedOrigins),
		"redis_prefix":   text(&c.RedisPrefix),
		"account_field":  text(&c.AccountField),
		"subject_field":  text(&c.SubjectField),
		"role_field":     text(&c.RoleField),
	})
}
