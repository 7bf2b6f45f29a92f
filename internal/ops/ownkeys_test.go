package ops_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/auth"
	"github.com/caddy-tollgate/tollgate/internal/ops"
	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

var readKey = ops.CreateOwnKeyInput{Name: "mine", Scopes: []string{"read"}}

func TestOwnKeyIsALiveSecretKeyWithListedScopes(t *testing.T) {
	f := newFixture(t)
	owner := customer(ops.Owner)
	for _, scopes := range [][]string{nil, {"*"}, {"read", "admin"}} {
		rig.Fails(t, try(f, f.CreateOwnKey, owner, ops.CreateOwnKeyInput{Scopes: scopes}), "Choose at least one")
	}
	k := must(f, f.CreateOwnKey, owner, ops.CreateOwnKeyInput{Scopes: []string{"write", "read", "write"}})
	rig.Equal(t, "the key", fmt.Sprintln(k.Account, k.Type, k.Environment, k.Scopes), "acme secret live [read write]\n")

	entry := must(f, f.ListAudit, operator, ops.ListAuditInput{}).Items[0]
	rig.Equal(t, "the audit", fmt.Sprintln(entry.Action, entry.Actor.Via, entry.Target), "POST /keys portal "+k.ID+"\n")
	rig.Equal(t, "in words", ops.AuditName(entry.Action), "Made a key")
	rig.Lacks(t, string(entry.Details), k.Secret)

	owner.KeyPolicy.Scopes = []string{"read"}
	rig.Equal(t, "the only scope", fmt.Sprint(must(f, f.CreateOwnKey, owner, ops.CreateOwnKeyInput{}).Scopes), "[read]")
}

func TestMaxKeysCountsTheWorkingKeysThatACustomerOwns(t *testing.T) {
	f := newFixture(t)
	owner := customer(ops.Owner)
	f.createKey("acme", "admin")
	first := must(f, f.CreateOwnKey, owner, readKey)
	overlap := ops.Rotation{Overlap: ops.Duration(time.Hour)}
	second := must(f, f.RotateKey, owner, ops.RotateKeyInput{ID: first.ID, Rotation: overlap})

	rig.Fails(t, try(f, f.CreateOwnKey, owner, readKey), "can have 2 working keys")
	rig.Fails(t, try(f, f.RotateKey, owner, ops.RotateKeyInput{ID: second.ID, Rotation: overlap}), "Revoke one first")
	must(f, f.RotateKey, owner, ops.RotateKeyInput{ID: second.ID}) // with no overlap, it adds no working key

	f.pass(61 * time.Minute)
	must(f, f.CreateOwnKey, owner, readKey)
	f.createKey("acme", "") // an operator has no such bound

	owner.KeyPolicy.MaxKeys = 0
	rig.Fails(t, try(f, f.CreateOwnKey, owner, readKey), "Only the operator")
}

func TestCallsAtOnceDoNotPassMaxKeys(t *testing.T) {
	f := newFixture(t)
	owner := customer(ops.Owner)
	f.createKey("acme", "")
	f.beforeNextChange(func() { rig.Fails(t, try(f, f.CreateOwnKey, owner, readKey), "Another key is being made") })
	must(f, f.CreateOwnKey, owner, readKey)

	rig.Equal(t, "keys", len(must(f, f.ListKeys, owner, ops.ListKeysInput{Account: new("acme")}).Items), 2)
}

func TestKeyWithARoleOrInTheConfigIsTheOperators(t *testing.T) {
	f := newFixture(t)
	owner, admin := customer(ops.Owner), f.createKey("acme", "admin")
	configured := &auth.Key{Account: "acme"}
	rig.Must(t, f.Keyring.Add(configured, "sk_live_configured", nil))

	listed := must(f, f.ListKeys, owner, ops.ListKeysInput{Account: new("acme")}).Items
	rig.Equal(t, "listed", fmt.Sprint(len(listed), listed[0].Source), "1config")
	for id, want := range map[string]ops.Code{admin.ID: ops.NotFound, configured.ID: ops.Conflict} {
		rig.Equal(t, "revoking", codeOf(try(f, f.RevokeKey, owner, ops.RevokeKeyInput{ID: id})), want)
		rig.Equal(t, "rotating", codeOf(try(f, f.RotateKey, owner, ops.RotateKeyInput{ID: id})), want)
	}
}

func TestKeyThatGetsARoleMeanwhileIsNotTheCustomersToChange(t *testing.T) {
	f := newFixture(t)
	owner := customer(ops.Owner)
	aboutToGetARole := func() string {
		id := f.createKey("acme", "").ID
		f.beforeNextChange(func() {
			must(f, f.UpdateKey, operator, ops.UpdateKeyInput{ID: id, Change: ops.KeyChange{Role: new("admin")}})
		})
		return id
	}
	rig.Fails(t, try(f, f.RevokeKey, owner, ops.RevokeKeyInput{ID: aboutToGetARole()}), "no such key")
	rig.Fails(t, try(f, f.RotateKey, owner, ops.RotateKeyInput{ID: aboutToGetARole()}), "no such key")
}
