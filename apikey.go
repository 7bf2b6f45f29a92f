package tollgate

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddy-tollgate/tollgate/internal/auth/credential"
	"github.com/caddy-tollgate/tollgate/internal/auth/token"
	"github.com/caddy-tollgate/tollgate/internal/caddyconf"
	"github.com/caddy-tollgate/tollgate/internal/caddyconf/jwtkeys"
	"github.com/caddy-tollgate/tollgate/internal/caddyconf/logs"
	"github.com/caddy-tollgate/tollgate/internal/exchange"
)

// Auth lets in only callers with a good credential, and tells the upstream who
// they are in `Tollgate-*` headers, which no client can set or remove.
type Auth struct {
	// A header to read the API key from. `Authorization: Bearer` always works.
	Header string `json:"header,omitempty"`

	// Other schemes of the `Authorization` header to read, such as `Token` or `Basic`; or
	// `none` for a key with no scheme. Basic always works for a key that has a prefix.
	Schemes []string `json:"schemes,omitempty"`

	// A query parameter to read the credential from. Default: none.
	Query string `json:"query,omitempty"`

	// The text before the credential in a WebSocket subprotocol. Default: none is read.
	Subprotocol string `json:"subprotocol,omitempty"`

	// Accept publishable keys, which otherwise get 403.
	AllowPublishable bool `json:"allow_publishable,omitempty"`

	// Pass CORS preflights on as anonymous. Anyone can send one, so turn this on
	// only if the upstream does nothing on OPTIONS.
	AllowPreflight bool `json:"allow_preflight,omitempty"`

	// Paths that pass as anonymous. They match as in Caddy's path matcher.
	Public caddyhttp.MatchPath `json:"public,omitempty"`

	// Send the credential upstream too. By default it is removed.
	KeepCredentials bool `json:"keep_credentials,omitempty"`

	// Accept JWTs too.
	JWT *JWTConfig `json:"jwt,omitempty"`

	// Accept sessions too.
	Session *SessionConfig `json:"session,omitempty"`

	directive
	rules exchange.Authenticator
	keys  jwtkeys.Keys
}

// CaddyModule returns the Caddy module information.
func (*Auth) CaddyModule() caddy.ModuleInfo { return handlerInfo[Auth]("api_auth") }

// Provision implements caddy.Provisioner.
func (h *Auth) Provision(ctx caddy.Context) error {
	return h.provision(ctx, h.compile, h.loadJWT, h.loadSessions, func() error {
		h.rules.Keyring = h.app.keyring
		h.app.settings.Readers = append(h.app.settings.Readers, &h.rules.Reader)
		logs.WarnOfCredentials(ctx, &h.app.warnings, &h.rules.Reader)
		return h.Public.Provision(ctx)
	})
}

// Cleanup implements caddy.CleanerUpper.
func (h *Auth) Cleanup() error { return h.keys.Release() }

func (h *Auth) compile() error {
	h.rules.AllowPublishable = h.AllowPublishable
	h.rules.AllowPreflight = h.AllowPreflight
	h.rules.KeepCredentials = h.KeepCredentials
	h.rules.Query = h.Query
	h.rules.Subprotocol = h.Subprotocol

	var headerErr, schemeErr, prefixErr error
	if h.Header != "" {
		h.rules.Header, headerErr = caddyconf.RequestHeader(h.Header)
		if h.rules.Header == "Authorization" {
			headerErr = errors.New("the Authorization header is always read, as a Bearer token; " +
				"name another header, or use scheme")
		}
	}
	h.rules.Schemes, schemeErr = caddyconf.Each(h.Schemes, func(name string) (string, error) {
		return strings.ToLower(name), caddyconf.Token(name)
	})
	if h.Subprotocol != "" {
		prefixErr = caddyconf.Token(h.Subprotocol)
	}
	return errors.Join(headerErr, schemeErr, prefixErr, caddyconf.Paths(h.Public))
}

// ServeHTTP implements caddyhttp.MiddlewareHandler.
func (h *Auth) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	return h.run(w, r, next, h.serve)
}

func (h *Auth) serve(req *request, w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	var public bool
	var err error
	if len(h.Public) > 0 {
		if public, err = h.Public.MatchWithError(r); err != nil {
			return err
		}
	}
	wasKnown := req.Caller.Known()
	query := req.URL.RawQuery
	err = req.Identify(w, r, &h.rules, public)
	switch {
	case req.RejectedCredential != nil:
		req.log("account", req.RejectedCredential.Account)
		req.log("key_id", req.RejectedCredential.KeyID)
	case !wasKnown && req.Caller.Known():
		req.repl.Delete(userPlaceholder) // another handler's value would hide ours
		req.log("account", req.Account())
		req.log("key_id", req.Caller.KeyID)
		if key := req.Caller.Key; key != nil && len(key.AllowedIPs) > 0 {
			h.app.usesClientIP(req, r)
		}
	}
	if req.URL.RawQuery != query { // Caddy's own value still has the credential
		req.repl.Set("http.request.orig_uri", req.URL.RequestURI())
	}
	if err != nil {
		return err
	}
	return next.ServeHTTP(w, r)
}

// UnmarshalCaddyfile parses the directive:
//
//	api_auth [<matcher>] {
//		header      <name>
//		scheme      <name>...
//		query       <name>
//		subprotocol <prefix>
//		allow_publishable
//		allow_preflight
//		public <path>...
//		keep_credentials
//		jwt { ... }
//		session { ... }
//	}
func (h *Auth) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	d.Next()
	return caddyconf.Block(d, h.compile, caddyconf.Options{
		"header":            caddyconf.Text(&h.Header),
		"scheme":            caddyconf.List(&h.Schemes),
		"query":             caddyconf.Text(&h.Query),
		"subprotocol":       caddyconf.Text(&h.Subprotocol),
		"allow_publishable": caddyconf.Flag(&h.AllowPublishable),
		"allow_preflight":   caddyconf.Flag(&h.AllowPreflight),
		"public":            caddyconf.List((*[]string)(&h.Public)),
		"keep_credentials":  caddyconf.Flag(&h.KeepCredentials),
		"jwt":               caddyconf.Nested(&h.JWT, (*JWTConfig).unmarshalCaddyfile),
		"session":           caddyconf.Nested(&h.Session, (*SessionConfig).unmarshalCaddyfile),
	})
}

// JWTConfig makes `api_auth` accept JWTs as bearer tokens. Exactly one of secret,
// public_key and jwks_url must be set. They accept the placeholders `{env.*}` and
// `{file.*}`. A claim's name may be a path with dots.
type JWTConfig struct {
	// An HMAC secret of at least 32 bytes.
	Secret string `json:"secret,omitempty"`

	// A public key or certificate, in PEM.
	PublicKey string `json:"public_key,omitempty"`

	// Where the identity provider publishes its keys.
	JWKSURL string `json:"jwks_url,omitempty"`

	// What `iss` must be.
	Issuer string `json:"issuer,omitempty"`

	// What `aud` must be or include.
	Audience string `json:"audience,omitempty"`

	// The claim that is held against the audience, in place of `aud`.
	AudienceClaim string `json:"audience_claim,omitempty"`

	// What the header's `typ` must be. Default: anything but a `+jwt` type other than `at+jwt`.
	TokenTypes []string `json:"token_types,omitempty"`

	// The claim that names the user. Default: `sub`.
	SubjectClaim string `json:"subject_claim,omitempty"`

	// The claim that names the account. Default: none; the account is `jwt:<sub>`.
	AccountClaim string `json:"account_claim,omitempty"`

	// The claim with the role or roles. Default: `role`.
	RoleClaim string `json:"role_claim,omitempty"`

	// The claim with the scopes. Default: `scope`.
	ScopeClaim string `json:"scope_claim,omitempty"`

	// How far the issuer's clock may be from ours. Default: 30s.
	Leeway *caddy.Duration `json:"leeway,omitempty"`
}

func (c *JWTConfig) compile() (v token.Verifier, err error) {
	v = token.Verifier{
		Issuer:        c.Issuer,
		Audience:      c.Audience,
		Leeway:        caddyconf.DurationOr(c.Leeway, 30*time.Second),
		AccountClaim:  c.AccountClaim,
		SubjectClaim:  cmp.Or(c.SubjectClaim, "sub"),
		AudienceClaim: cmp.Or(c.AudienceClaim, "aud"),
		RoleClaim:     cmp.Or(c.RoleClaim, "role"),
		ScopeClaim:    cmp.Or(c.ScopeClaim, "scope"),
	}
	v.Types, err = caddyconf.Each(c.TokenTypes, token.ParseType)
	return v, errors.Join(err, caddyconf.Between("leeway", v.Leeway, 0, time.Hour))
}

func (h *Auth) loadJWT() error {
	c := h.JWT
	if c == nil {
		return nil
	}
	verifier, err := c.compile()
	if err != nil {
		return fmt.Errorf("jwt: %w", err)
	}
	verifier.Keys, err = h.keys.Load(c.Secret, c.PublicKey, c.JWKSURL)
	if err != nil {
		return fmt.Errorf("jwt: %w", err)
	}
	if c.AudienceClaim != "" && c.Audience == "" {
		return errors.New("jwt: audience_claim needs audience, which says what the claim must be")
	}
	h.rules.JWT = token.NewVerifier(verifier)
	if c.JWKSURL != "" && c.Issuer == "" {
		h.app.warnings.Add("with no issuer, a JWT of any other tenant that shares the provider's keys is accepted; " +
			"set issuer in api_auth's jwt block")
	}
	if c.JWKSURL != "" && c.Audience == "" {
		h.app.warnings.Add("with no audience, a JWT that the provider issued for any other application is accepted; " +
			"set audience in api_auth's jwt block")
	}
	return nil
}

// unmarshalCaddyfile parses the block of api_auth's jwt option:
//
//	jwt {
//		secret|public_key|jwks_url <value>
//		issuer         <issuer>
//		audience       <audience>
//		audience_claim <claim>
//		token_type     <typ>...
//		subject_claim  <claim>
//		account_claim  <claim>
//		role_claim     <claim>
//		scope_claim    <claim>
//		leeway         <duration>
//	}
func (c *JWTConfig) unmarshalCaddyfile(d *caddyfile.Dispenser) error {
	return caddyconf.Block(d, caddyconf.Checking(c.compile), caddyconf.Options{
		"audience_claim": caddyconf.Text(&c.AudienceClaim),
		"token_type":     caddyconf.List(&c.TokenTypes),
		"subject_claim":  caddyconf.Text(&c.SubjectClaim),
		"secret":         caddyconf.Text(&c.Secret),
		"public_key":     caddyconf.Text(&c.PublicKey),
		"jwks_url":       caddyconf.Text(&c.JWKSURL),
		"issuer":         caddyconf.Text(&c.Issuer),
		"audience":       caddyconf.Text(&c.Audience),
		"account_claim":  caddyconf.Text(&c.AccountClaim),
		"role_claim":     caddyconf.Text(&c.RoleClaim),
		"scope_claim":    caddyconf.Text(&c.ScopeClaim),
		"leeway":         caddyconf.DurationOrZero(&c.Leeway),
	})
}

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
}

func (c *SessionConfig) compile() (*credential.Sessions, error) {
	header, headerErr := caddyconf.RequestHeader(cmp.Or(c.Header, "X-Session-Token"))
	sessions, err := credential.NewSessions(header, c.Cookie, c.TrustedOrigins)
	if strings.Contains(c.RedisPrefix, "{") {
		err = errors.New("redis_prefix cannot hold a brace")
	}
	return sessions, errors.Join(headerErr, err)
}

func (h *Auth) loadSessions() error {
	c := h.Session
	if c == nil {
		return nil
	}
	sessions, err := c.compile()
	if err != nil {
		return fmt.Errorf("session: %w", err)
	}
	namesFields := c.AccountField != "" || c.SubjectField != "" || c.RoleField != ""
	if namesFields && c.RedisPrefix == "" {
		return errors.New("session: account_field, subject_field and role_field need redis_prefix")
	}
	if c.RedisPrefix != "" {
		if h.app.Store == nil || h.app.Store.Redis == nil {
			return errors.New("session: redis_prefix needs the Redis store")
		}
		sessions.Foreign = token.NewForeignSessions(token.ForeignSessions{
			Prefix:       c.RedisPrefix,
			AccountField: c.AccountField,
			SubjectField: c.SubjectField,
			RoleField:    c.RoleField,
		})
	}
	h.rules.Sessions = sessions
	return nil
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
	return caddyconf.Block(d, caddyconf.Checking(c.compile), caddyconf.Options{
		"cookie":         caddyconf.Text(&c.Cookie),
		"header":         caddyconf.Text(&c.Header),
		"trusted_origin": caddyconf.List(&c.TrustedOrigins),
		"redis_prefix":   caddyconf.Text(&c.RedisPrefix),
		"account_field":  caddyconf.Text(&c.AccountField),
		"subject_field":  caddyconf.Text(&c.SubjectField),
		"role_field":     caddyconf.Text(&c.RoleField),
	})
}
