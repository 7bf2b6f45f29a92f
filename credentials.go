package tollgate

import (
	"errors"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/auth/token"
	"github.com/caddy-tollgate/tollgate/internal/problem"
)

// source is where in a request a credential was.
type source uint8

const (
	fromKeyHeader source = iota
	fromBearer
	fromSessionHeader
	fromCookie
)

// credential is what a request presents. It has no value if there is none.
type credential struct {
	source source
	value  string
}

func (c credential) isSession() bool { return c.source >= fromSessionHeader }

// credentialIn returns the first credential that a request presents. Later ones are
// not looked at, so a bad one never falls through to a good one. A repeated header
// is refused, since the upstream might read the value that we did not.
func (h *Auth) credentialIn(r *http.Request) (credential, error) {
	switch keys, bearer := r.Header[h.header], bearerToken(r.Header); {
	case len(keys) == 1 && keys[0] != "":
		return credential{fromKeyHeader, keys[0]}, nil
	case len(keys) > 1 || len(r.Header["Authorization"]) > 1:
		return credential{}, problem.KeyInvalid
	case bearer != "" || h.Session == nil:
		return credential{fromBearer, bearer}, nil
	default:
		return h.Session.credentialIn(r)
	}
}

func bearerToken(header http.Header) string {
	if values := header["Authorization"]; len(values) > 0 {
		if scheme, token, _ := strings.Cut(values[0], " "); strings.EqualFold(scheme, "Bearer") {
			return strings.TrimLeft(token, " ")
		}
	}
	return ""
}

// take notes a credential for any later api_auth, and removes what carries it. Other
// credentials are the upstream's.
func (h *Auth) take(req *request, header http.Header, cred credential) {
	req.credential = cred
	switch {
	case h.KeepCredentials:
	case cred.isSession():
		h.Session.remove(header, cred)
	default:
		if bearerToken(header) == cred.value {
			delete(header, "Authorization")
		}
		if slices.Contains(header[h.header], cred.value) {
			delete(header, h.header)
		}
	}
}

// withholdKey keeps an API key from the upstream on a request that passes as
// anonymous. Any other token may be one that the upstream needs, to log out say.
func (h *Auth) withholdKey(req *request, r *http.Request) {
	cred, _ := h.credentialIn(r)
	if cred.value == "" || cred.isSession() || req.caller.Known() {
		return
	}
	if _, _, prefixed := auth.Prefix(cred.value); prefixed || cred.source == fromKeyHeader || h.app.keyring[auth.HashOf(cred.value)] != nil {
		h.take(req, r.Header, cred)
	}
}

// identify returns the caller. An earlier api_auth may have taken the credential, and
// this one still holds it to its own rules.
func (h *Auth) identify(req *request, r *http.Request) (auth.Caller, error) {
	cred := req.credential
	if cred.value == "" {
		var err error
		if cred, err = h.credentialIn(r); err != nil {
			return auth.Caller{}, err
		}
		if cred.value != "" {
			h.take(req, r.Header, cred)
		}
	}
	switch now := time.Now(); {
	case cred.value == "" && isPreflight(r):
		return auth.Caller{}, problem.PreflightRefused
	case cred.value == "" || cred.isSession() && h.Session == nil:
		return auth.Caller{}, problem.CredentialsMissing
	case cred.isSession():
		return h.Session.authenticate(req, r, cred, now)
	case h.JWT != nil && cred.source == fromBearer && token.LooksLikeJWT(cred.value):
		return h.keyOrJWT(req, cred.value, now)
	default:
		return h.app.keyring.Authenticate(&req.budget, req.backend.store, cred.value, now)
	}
}

// keyOrJWT tries a token as a key first, since an imported key may have any form.
func (h *Auth) keyOrJWT(req *request, bearer string, now time.Time) (auth.Caller, error) {
	person := h.JWT.verifier.Recall(bearer, now)
	if person == nil {
		caller, err := h.app.keyring.Authenticate(&req.budget, req.backend.store, bearer, now)
		if !errors.Is(err, problem.KeyInvalid) {
			return caller, err
		}
		if person, err = h.JWT.verifier.Verify(bearer, now); err != nil {
			return auth.Caller{}, err
		}
	}
	return person.Caller(&req.budget, req.backend.store, auth.JWT)
}
