package ops_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account/audit"
	"github.com/caddy-tollgate/tollgate/internal/auth/signin"
	"github.com/caddy-tollgate/tollgate/internal/ops"
	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

var stranger = ops.Actor{Actor: audit.Actor{IP: "192.0.2.1"}}

func linkAt(site signin.Site, link ops.Link) ops.SignInInput {
	_, token, _ := strings.Cut(link.URL, "#")
	return ops.SignInInput{Site: site, Token: signin.Token(token)}
}

func TestAccessFollowsFromHowSomeoneSignedIn(t *testing.T) {
	f := newFixture(t)
	toPortal := must(f, f.CreatePortalLink, operator, ops.CreatePortalLinkInput{Account: "acme"})
	toConsole := must(f, f.CreateConsoleLink, operator, ops.CreateConsoleLinkInput{})
	err := try(f, f.SignInWithLink, stranger, linkAt(signin.Console, toPortal))
	rig.Equal(t, "a portal's link at the console", codeOf(err), ops.BadLink)

	for want, signIn := range map[ops.Access]*ops.SignIn{
		ops.KeyHolder: must(f, f.SignInWithKey, stranger, f.createKey("acme", "admin").Secret),
		ops.Owner:     must(f, f.SignInWithLink, stranger, linkAt(signin.Portal, toPortal)),
		ops.Operator:  must(f, f.SignInWithLink, stranger, linkAt(signin.Console, toConsole)),
	} {
		rig.Equal(t, "access", signIn.Actor.Access, want)
		err := try(f, f.ResumeSignIn, stranger, ops.SignInInput{Site: signin.Console, Token: signIn.Cookie})
		rig.Equal(t, fmt.Sprint("access ", want, " opens the console"), err == nil, want == ops.Operator)
	}
}

func TestSignInByKeyEndsWhenTheKeyExpires(t *testing.T) {
	f := newFixture(t)
	key := ops.KeyChange{Account: new("acme"), ExpiresAt: ops.Given(new(time.Now().Add(time.Hour)))}
	signIn := must(f, f.SignInWithKey, stranger, must(f, f.CreateKey, operator, ops.CreateKeyInput{Key: key}).Secret)
	cookie := ops.SignInInput{Site: signin.Portal, Token: signIn.Cookie}
	rig.Equal(t, "the account", must(f, f.ResumeSignIn, stranger, cookie).Actor.Account, "acme")
	f.pass(time.Hour)
	rig.Equal(t, "it has ended", errors.Is(try(f, f.ResumeSignIn, stranger, cookie), signin.ErrInvalid), true)
}

func TestOnlyWrongKeysCountAsGuesses(t *testing.T) {
	f := newFixture(t)
	secret := f.createKey("acme", "").Secret
	must(f, f.SignInWithKey, stranger, secret)
	for range 10 {
		rig.Equal(t, "a guess", codeOf(try(f, f.SignInWithKey, stranger, "sk_live_guess")), ops.BadKey)
	}
	rig.Equal(t, "the right key after ten", codeOf(try(f, f.SignInWithKey, stranger, secret)), ops.RateLimited)
	must(f, f.SignInWithKey, ops.Actor{Actor: audit.Actor{IP: "192.0.2.2"}}, secret)
}

func TestKeyHoldersCannotUseUpTheOwnersAllowance(t *testing.T) {
	f := newFixture(t)
	acme := ops.GetAccountInput{Account: "acme"}
	for range 10 {
		must(f, f.GetYearUsage, customer(ops.KeyHolder), acme)
	}
	rig.Equal(t, "the eleventh", codeOf(try(f, f.GetYearUsage, customer(ops.KeyHolder), acme)), ops.RateLimited)
	must(f, f.GetYearUsage, customer(ops.Owner), acme)
}
