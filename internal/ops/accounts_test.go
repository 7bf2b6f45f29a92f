package ops_test

import (
	"errors"
	"testing"

	"github.com/caddy-tollgate/tollgate/internal/account/erasure"
	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/ops"
	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

func TestCreatingAnAccountResetsNoneThatWasMadeMeanwhile(t *testing.T) {
	f := newFixture(t)
	create := func(id string) error {
		in := ops.PutAccountInput{Account: id, Change: ops.AccountChange{Name: new("B")}}
		return try(f, f.CreateAccount, operator, in)
	}
	f.beforeNextChange(func() { f.putAccount("new", "A") })
	rig.Equal(t, "the error", create("new"), ops.ErrAccountExists)
	rig.Equal(t, "its name", must(f, f.GetAccount, operator, ops.GetAccountInput{Account: "new"}).Name, "A")

	rig.Must(t, f.Keyring.Add(&auth.Key{Account: "configured"}, "sk_live_configured", nil))
	rig.Equal(t, "an account with no record", create("configured"), ops.ErrAccountExists)
	rig.Must(t, create("other"))
	entry := must(f, f.ListAudit, operator, ops.ListAuditInput{Account: new("other")}).Items[0]
	rig.Equal(t, "its action", entry.Action, "PUT /accounts/{id}")
}

func TestChangeBringsBackNoAccountThatIsErasedMeanwhile(t *testing.T) {
	for name, change := range map[string]func(*fixture) error{
		"a grant from the console": func(f *fixture) error {
			in := ops.GrantCreditsInput{Account: "acme", Grant: ops.Grant{ID: "gift", Amount: 1}, MustExist: true}
			return try(f, f.GrantCredits, operator, in)
		},
		"a key from the console": func(f *fixture) error {
			in := ops.CreateKeyInput{Key: ops.KeyChange{Account: new("acme")}, MustExist: true}
			return try(f, f.CreateKey, operator, in)
		},
		"a key from the portal": func(f *fixture) error {
			return try(f, f.CreateOwnKey, customer(ops.Owner), readKey)
		},
		"a checkout": func(f *fixture) error {
			f.startStripe()
			return try(f, f.CreateCheckout, customer(ops.Owner), checkoutOf(ops.Checkout{Pack: "small"}))
		},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			f.beforeNextChange(func() { must(f, f.EraseAccount, operator, ops.EraseAccountInput{Account: "acme"}) })
			rig.Equal(t, "it is refused", errors.Is(change(f), erasure.ErrPending), true)
			rig.Equal(t, "a second try", codeOf(change(f)), ops.NotFound)

			f.putAccount("acme", "")
			rig.Must(t, change(f))
		})
	}
}
