package api

import (
	"bufio"
	"bytes"
	"cmp"
	"errors"
	"io"
	"net/http"
	"time"
	"unicode/utf8"

	"github.com/caddy-tollgate/tollgate/internal/auth"
)

// One import is held in memory, to be checked whole before any of it is written.
const (
	// MaxKeyRows bounds the keys of one import.
	MaxKeyRows     = 2_000_000
	maxKeyRowsSize = 1 << 30
)

// KeyRow is a line of an import of keys.
type KeyRow struct {
	KeyHash     auth.Hash        `json:"key_hash"`
	Account     string           `json:"account"`
	Name        string           `json:"name,omitempty"`
	Type        auth.Type        `json:"type"`
	Environment auth.Environment `json:"environment"`
	Scopes      auth.Scopes      `json:"scopes,omitzero"`
	Active      *bool            `json:"active,omitempty"`
	ExpiresAt   *time.Time       `json:"expires_at,omitempty"`
	// Line, if given, is what an error calls the row.
	Line int `json:"line,omitempty"`
}

// KeysImported is the answer to an import of keys.
type KeysImported struct {
	DryRun    bool `json:"dry_run"`
	Added     int  `json:"added"`
	Revoked   int  `json:"revoked"`
	Unchanged int  `json:"unchanged"`
	// Differing counts the unchanged keys whose rows have other scopes or another expiry.
	Differing int `json:"differing"`
	// NewAccounts counts the accounts of the added keys that had no record.
	NewAccounts int `json:"new_accounts"`
}

func (api *API) importKeys(r *http.Request) (answer KeysImported, err error) {
	if answer.DryRun, err = boolParameter(r, "dry_run"); err != nil {
		return answer, err
	}
	end, err := beginImport(r.Context())
	if err != nil {
		return answer, err
	}
	defer end()
	rows, err := api.readKeyRows(r.Body)
	var plan auth.ImportPlan
	if err == nil {
		plan, err = api.Keyring.PlanImport(r.Context(), api.Store, rows)
	}
	if errors.As(err, new(*auth.RowError)) {
		return answer, invalid("%v; nothing was imported", err)
	}
	answer = KeysImported{answer.DryRun, len(plan.Add), len(plan.Revoke), plan.Unchanged, plan.Differing, plan.NewAccounts}
	if err != nil || answer.DryRun || answer.Added+answer.Revoked == 0 {
		return answer, err
	}
	if err := api.Store.RecordAudit(api.audited(r, "", "", answer)); err != nil {
		return answer, err
	}
	return answer, unfinished(plan.Apply(r.Context(), api.Store, reportProgress(answer.Added+answer.Revoked)))
}

func (api *API) readKeyRows(body io.Reader) (rows []*auth.ImportRow, err error) {
	lines, now := bufio.NewScanner(body), time.Now().UTC().Truncate(time.Millisecond)
	for n := 1; lines.Scan() && lines.Err() == nil; n++ {
		if len(bytes.TrimSpace(lines.Bytes())) == 0 {
			continue
		}
		if len(rows) == MaxKeyRows {
			return nil, invalid("one import takes up to %d keys: split them", MaxKeyRows)
		}
		row := &auth.ImportRow{Line: n}
		if err := api.readKeyRow(lines.Bytes(), row, now); err != nil {
			return nil, &auth.RowError{Line: row.Line, Err: err}
		}
		rows = append(rows, row)
	}
	if errors.Is(lines.Err(), bufio.ErrTooLong) {
		return nil, invalid("a line is over 64 KiB: send JSON Lines, with one key on each")
	}
	return rows, lines.Err()
}

func (api *API) readKeyRow(text []byte, row *auth.ImportRow, now time.Time) (err error) {
	var given KeyRow
	if !utf8.Valid(text) {
		return errors.New("it is not UTF-8")
	}
	if err := unmarshalStrictly(text, &given); err != nil {
		return errors.New(describeJSONError(err))
	}
	*row = auth.ImportRow{Line: cmp.Or(given.Line, row.Line), Key: auth.Key{
		Hash: given.KeyHash, Account: given.Account, Name: given.Name, Type: given.Type, Environment: given.Environment, Scopes: given.Scopes, CreatedAt: now,
	}}
	if given.KeyHash == (auth.Hash{}) {
		return errors.New("it has no key_hash")
	}
	if given.Scopes == nil {
		row.Scopes = api.DefaultScopes.For(row.Type)
	}
	if given.Active != nil && !*given.Active {
		row.RevokedAt = now
	}
	row.ExpiresAt, err = storedTime("expires_at", given.ExpiresAt)
	return cmp.Or(err, row.Validate())
}
