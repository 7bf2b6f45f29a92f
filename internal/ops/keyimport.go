package ops

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"time"
	"unicode/utf8"

	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/background/longwork"
)

// MaxKeyRows bounds the keys of one import, which is held in memory to be checked before any of it is written.
const MaxKeyRows = 2_000_000

// KeyRow is a line of an import of keys.
type KeyRow struct {
	// The SHA-256 of the key.
	KeyHash     auth.Hash        `json:"key_hash" schema:"pattern: '^[0-9a-fA-F]{64}$'"`
	Account     string           `json:"account"`
	Name        string           `json:"name,omitempty"`
	Type        auth.Type        `json:"type" schema:"enum: [secret, publishable]"`
	Environment auth.Environment `json:"environment" schema:"enum: [live, sandbox]"`
	Scopes      auth.Scopes      `json:"scopes,omitzero"`
	// If false, the key is revoked.
	Active    *bool      `json:"active,omitempty"`
	ExpiresAt *time.Time `json:"expires_at,omitempty"`
	// What an error calls the row.
	Line int `json:"line,omitempty"`
}

// KeysImported is what an import of keys has done, or would do.
type KeysImported struct {
	DryRun    bool `json:"dry_run"`
	Added     int  `json:"added"`
	Revoked   int  `json:"revoked"`
	Unchanged int  `json:"unchanged"`
	// Unchanged keys whose rows have other scopes or another expiry.
	Differing int `json:"differing"`
	// Accounts of the added keys that had no record.
	NewAccounts int `json:"new_accounts"`
}

// ImportKeysInput is the input of ImportKeys.
type ImportKeysInput struct {
	// Check every row, and change nothing.
	DryRun bool `query:"dry_run"`
	// Rows has a KeyRow on each line.
	Rows io.Reader `body:"jsonl"`
}

// ImportKeys brings in keys by their hashes. One bad row imports nothing.
func (s *Service) ImportKeys(ctx context.Context, actor Actor, in ImportKeysInput) (KeysImported, error) {
	if err := s.beginImport(ctx, actor); err != nil {
		return KeysImported{}, err
	}
	defer s.endImport()
	ctx = longwork.Context(ctx)
	plan, err := s.planKeyImport(ctx, in.Rows)
	if errors.As(err, new(*auth.RowError)) {
		return KeysImported{}, Invalidf("%v; nothing was imported", err)
	}
	result := KeysImported{
		DryRun:      in.DryRun,
		Added:       len(plan.Add),
		Revoked:     len(plan.Revoke),
		Unchanged:   plan.Unchanged,
		Differing:   plan.Differing,
		NewAccounts: plan.NewAccounts,
	}
	changes := result.Added + result.Revoked
	if err != nil || in.DryRun || changes == 0 {
		return result, err
	}
	if err := s.auditAhead(ctx, actor, in, change{details: result}); err != nil {
		return result, err
	}
	return result, unfinishedImport(plan.Apply(ctx, s.transfers, s.reportProgress(changes)))
}

func (s *Service) planKeyImport(ctx context.Context, body io.Reader) (auth.ImportPlan, error) {
	var rows []*auth.ImportRow
	lines, now := bufio.NewScanner(body), s.now().UTC().Truncate(time.Millisecond)
	for n := 1; lines.Scan() && lines.Err() == nil; n++ {
		if len(bytes.TrimSpace(lines.Bytes())) == 0 {
			continue
		}
		if len(rows) == MaxKeyRows {
			return auth.ImportPlan{}, Invalidf("one import takes up to %d keys: split them", MaxKeyRows)
		}
		row := &auth.ImportRow{Line: n}
		if err := s.readKeyRow(lines.Bytes(), row, now); err != nil {
			return auth.ImportPlan{}, &auth.RowError{Line: row.Line, Err: err}
		}
		rows = append(rows, row)
	}
	switch err := lines.Err(); {
	case errors.Is(err, bufio.ErrTooLong):
		return auth.ImportPlan{}, Invalidf("a line is over 64 KiB: send JSON Lines, with one key on each")
	case err != nil:
		return auth.ImportPlan{}, err
	default:
		return s.Keyring.PlanImport(ctx, s.transfers, rows)
	}
}

func (s *Service) readKeyRow(text []byte, row *auth.ImportRow, now time.Time) (err error) {
	var given KeyRow
	if !utf8.Valid(text) {
		return errors.New("it is not UTF-8")
	}
	if err := DecodeJSON(text, &given); err != nil {
		return err
	}
	row.Line = cmp.Or(given.Line, row.Line)
	row.Key = auth.Key{
		Hash:        given.KeyHash,
		Account:     given.Account,
		Name:        given.Name,
		Type:        given.Type,
		Environment: given.Environment,
		Scopes:      given.Scopes,
		CreatedAt:   now,
	}
	if given.KeyHash == (auth.Hash{}) {
		return errors.New("it has no key_hash")
	}
	if given.Scopes == nil {
		row.Scopes = s.DefaultScopes.For(row.Type)
	}
	if given.Active != nil && !*given.Active {
		row.RevokedAt = now
	}
	row.ExpiresAt, err = storedTime("expires_at", given.ExpiresAt)
	return cmp.Or(err, row.Validate())
}
