package signin

import (
	"context"
	"errors"
	"testing"
	"time"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

// oneRecord is a store that counts its transactions.
type oneRecord struct {
	Store
	record  Record
	updates int
}

func (s *oneRecord) SignIn(context.Context, string) (Record, error) { return s.record, nil }

func (s *oneRecord) UpdateSignIn(_ context.Context, _ string, change func(*Record) error) error {
	s.updates++
	return change(&s.record)
}

func TestSpentLinkOpensNoTransaction(t *testing.T) {
	store := &oneRecord{record: Record{Site: Portal, IsLink: true}}
	link := store.record.mint("ABCDEFGHIJKLMNOPQRSTUVWXYZ", time.Now())
	_, err := Redeem(t.Context(), store, Portal, link)
	rig.Must(t, err)
	_, err = Redeem(t.Context(), store, Portal, link)
	rig.Equal(t, "the second use is refused", errors.Is(err, ErrInvalid), true)
	rig.Equal(t, "transactions", store.updates, 1)
}
