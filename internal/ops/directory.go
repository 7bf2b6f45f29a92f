package ops

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account"
	"github.com/caddy-tollgate/tollgate/internal/background/longwork"
	"github.com/caddy-tollgate/tollgate/internal/ledger"
)

// ListAccountsInput is the input of ListAccounts.
type ListAccountsInput struct {
	// A part of an ID, a name or a Stripe customer. It also finds accounts that have no record.
	Search *string `query:"q"`
	Paging
}

// ListAccounts lists the stored accounts, or finds any.
func (s *Service) ListAccounts(ctx context.Context, actor Actor, in ListAccountsInput) (Page[Account], error) {
	if err := cmp.Or(actor.Require(Operator), in.validate()); err != nil {
		return Page[Account]{}, err
	}
	accounts, next, err := s.readAccounts(longwork.Context(ctx), in)
	views := mapped(accounts, func(a account.Account) Account { return s.viewAccount(actor, a) })
	return newPage(views, next), err
}

func (s *Service) readAccounts(ctx context.Context, in ListAccountsInput) ([]account.Account, string, error) {
	if in.Search == nil {
		return s.accounts.Accounts(ctx, in.position(), in.size())
	}
	text := strings.TrimSpace(*in.Search)
	if text == "" {
		return nil, "", Invalidf("q is empty")
	}
	var blanks []account.Account
	err := s.eachWithoutRecord(ctx, func(blank *account.Account) {
		if blank.Matches(text) {
			blanks = append(blanks, *blank)
		}
	})
	if err != nil {
		return nil, "", err
	}
	matches := func(a *account.Account) bool { return a.Matches(text) }
	stored, err := s.accounts.FindAccounts(ctx, matches, in.position(), in.size()+1)
	// The records come last, so that each takes the place of its account's blank.
	page, next := cutPage(append(blanks, stored...), in.Paging, func(a account.Account) string { return a.ID })
	return page, next, err
}

// eachWithoutRecord gives a blank for each account that would exist with no record.
func (s *Service) eachWithoutRecord(ctx context.Context, each func(*account.Account)) error {
	for _, k := range s.Keyring {
		each(&account.Account{ID: k.Account})
	}
	return s.usage.EachUsage(ctx, nil, func(id string, _ ledger.Tally) { each(&account.Account{ID: id}) })
}

// SearchAccountsInput is the input of SearchAccounts.
type SearchAccountsInput struct {
	Text  string
	Limit int
	// Wait bounds the wait for the directory to be read.
	Wait time.Duration
}

// FoundAccounts is the answer of SearchAccounts.
type FoundAccounts struct {
	Accounts []Account
	// Partial says that the directory is still being read, so only a whole ID was looked for.
	Partial bool
}

// SearchAccounts finds accounts as ListAccounts does, but quickly, from a directory in memory. Unless there are
// few accounts, the directory can be some seconds old. An account is always found by its whole ID.
func (s *Service) SearchAccounts(ctx context.Context, actor Actor, in SearchAccountsInput) (FoundAccounts, error) {
	if err := actor.Require(Operator); err != nil {
		return FoundAccounts{}, err
	}
	waiting, cancel := context.WithTimeout(ctx, in.Wait)
	defer cancel()
	directory, _, err := s.node.Memory.directory.Get(waiting, 0, s.readDirectory)
	found := FoundAccounts{Partial: errors.Is(err, context.DeadlineExceeded)}
	if err != nil && !found.Partial {
		return FoundAccounts{}, err
	}
	ids, lower := []string{in.Text}, strings.ToLower(in.Text)
	for _, entry := range directory {
		if len(ids) <= in.Limit && entry.id != in.Text && strings.Contains(entry.searchText, lower) {
			ids = append(ids, entry.id)
		}
	}
	for _, id := range ids {
		acct, err := s.account(ctx, id)
		if err != nil && !isNotFound(err) {
			return FoundAccounts{}, err
		}
		if err == nil && len(found.Accounts) < in.Limit {
			found.Accounts = append(found.Accounts, s.viewAccount(actor, acct))
		}
	}
	return found, nil
}

type directoryEntry struct{ id, searchText string }

func (s *Service) readDirectory(ctx context.Context) ([]directoryEntry, error) {
	texts := make(map[string]string)
	if err := s.eachWithoutRecord(ctx, func(a *account.Account) { texts[a.ID] = a.SearchText() }); err != nil {
		return nil, err
	}
	_, err := s.accounts.FindAccounts(ctx, func(a *account.Account) bool {
		texts[a.ID] = a.SearchText()
		return false // so that every account is read
	}, "", 1)
	ids := slices.Sorted(maps.Keys(texts))
	return mapped(ids, func(id string) directoryEntry { return directoryEntry{id: id, searchText: texts[id]} }), err
}
