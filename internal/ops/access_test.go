package ops_test

import (
	"cmp"
	"fmt"
	"reflect"
	"strings"
	"testing"

	"github.com/caddy-tollgate/tollgate/internal/account"
	"github.com/caddy-tollgate/tollgate/internal/ops"
	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

// openToCustomers has the least access of each operation that is not the operator's alone.
var openToCustomers = map[string]ops.Access{
	"GetAccount":        ops.KeyHolder,
	"GetStanding":       ops.KeyHolder,
	"GetMonthUsage":     ops.KeyHolder,
	"GetYearUsage":      ops.KeyHolder,
	"ListGrants":        ops.KeyHolder,
	"ListOffers":        ops.KeyHolder,
	"CreateCheckout":    ops.KeyHolder,
	"OpenBillingPortal": ops.Owner,
	"ListKeys":          ops.Owner,
	"CreateOwnKey":      ops.Owner,
	"RotateKey":         ops.Owner,
	"RevokeKey":         ops.Owner,
	"ListRefusals":      ops.Owner,
}

// method is an operation that is found by reflection, so that no new operation escapes these tests.
type method struct {
	name string
	fn   reflect.Value
}

// methods leaves out the operations by which a stranger signs in.
func (f *fixture) methods() (all []method) {
	service := reflect.ValueOf(f.Service)
	for i := range service.NumMethod() {
		m := method{name: service.Type().Method(i).Name, fn: service.Method(i)}
		takesActor := m.fn.Type().NumIn() == 3 && m.fn.Type().In(1) == reflect.TypeFor[ops.Actor]()
		if takesActor && !strings.Contains(m.name, "SignIn") {
			all = append(all, m)
		}
	}
	rig.Equal(f.t, "every route's operation is found", len(all) >= len(ops.Routes), true)
	return all
}

// call calls the operation on an account and a key. named reports whether its input can name either.
func (m method) call(t *testing.T, actor ops.Actor, account, keyID string) (named bool, err error) {
	input := reflect.New(m.fn.Type().In(2)).Elem()
	for name, value := range map[string]string{"Account": account, "ID": keyID} {
		switch field := input.FieldByName(name); field.Kind() {
		case reflect.String:
			field.SetString(value)
			named = true
		case reflect.Pointer:
			field.Set(reflect.ValueOf(&value))
			named = true
		}
	}
	results := m.fn.Call([]reflect.Value{reflect.ValueOf(t.Context()), reflect.ValueOf(actor), input})
	err, _ = results[1].Interface().(error)
	return named, err
}

func (f *fixture) auditSize() int {
	return len(must(f, f.ListAudit, operator, ops.ListAuditInput{}).Items)
}

func TestEveryOperationRefusesTooLittleAccess(t *testing.T) {
	f := newFixture(t)
	key := f.createKey("acme", "")
	changes := f.auditSize()
	for _, m := range f.methods() {
		for access := range cmp.Or(openToCustomers[m.name], ops.Operator) {
			if _, err := m.call(t, customer(access), "acme", key.ID); codeOf(err) != ops.Forbidden {
				t.Errorf("%s with access %d: got %v", m.name, access, err)
			}
		}
	}
	rig.Equal(t, "changes", f.auditSize(), changes)
}

func TestCustomerReachesOnlyTheOwnAccountAndItsKeys(t *testing.T) {
	f := newFixture(t)
	theirs := f.createKey("rival", "")
	changes := f.auditSize()
	for _, m := range f.methods() {
		if openToCustomers[m.name] == ops.Stranger {
			continue
		}
		named, err := m.call(t, customer(ops.Owner), "rival", theirs.ID)
		_, errForNobody := m.call(t, customer(ops.Owner), "nobody", "key_none")
		if named && (codeOf(err) != ops.NotFound || err.Error() != fmt.Sprint(errForNobody)) {
			t.Errorf("%s: got %v for another's, and %v for nobody's", m.name, err, errForNobody)
		}
	}
	rig.Equal(t, "changes", f.auditSize(), changes)

	for _, m := range f.methods() {
		if least := openToCustomers[m.name]; least != ops.Stranger {
			_, err := m.call(t, customer(least), "acme", f.createKey("acme", "").ID)
			if code := codeOf(err); code == ops.Forbidden || code == ops.NotFound {
				t.Errorf("%s on the own account: %v", m.name, err)
			}
		}
	}
}

func TestCustomerCannotListWithoutAnAccount(t *testing.T) {
	f := newFixture(t)
	owner := customer(ops.Owner)
	rig.Equal(t, "all keys", codeOf(try(f, f.ListKeys, owner, ops.ListKeysInput{})), ops.Forbidden)
	rig.Equal(t, "all refusals", codeOf(try(f, f.ListRefusals, owner, ops.ListRefusalsInput{})), ops.Forbidden)
	owner.Account = ""
	err := try(f, f.ListKeys, owner, ops.ListKeysInput{Account: new("")})
	rig.Equal(t, "no account's keys", codeOf(err), ops.Invalid)
}

func TestCursorOfAnotherListShowsACustomerNoOtherKeys(t *testing.T) {
	f := newFixture(t)
	for _, account := range []string{"aaa", "aaa", "acme", "rival", "rival"} {
		f.createKey(account, "")
	}
	for size := range ops.PageSize(4) {
		cursor := must(f, f.ListKeys, operator, ops.ListKeysInput{Paging: ops.Paging{Limit: size + 1}}).Next
		own := ops.ListKeysInput{Account: new("acme"), Paging: ops.Paging{Cursor: cursor}}
		for _, k := range must(f, f.ListKeys, customer(ops.Owner), own).Items {
			rig.Equal(t, "account", k.Account, "acme")
		}
	}
}

func TestCustomerSeesNoMetadata(t *testing.T) {
	f := newFixture(t)
	note := ops.Given(account.Metadata{"risk": "high"})
	change := ops.AccountChange{Metadata: note}
	must(f, f.UpdateAccount, operator, ops.UpdateAccountInput{Account: "acme", Change: change})
	key := must(f, f.CreateKey, operator, ops.CreateKeyInput{Key: ops.KeyChange{Account: new("acme"), Metadata: note}})
	seenBy := func(actor ops.Actor) string {
		return fmt.Sprint(
			must(f, f.GetStanding, actor, ops.GetAccountInput{Account: "acme"}).Metadata,
			must(f, f.ListKeys, actor, ops.ListKeysInput{Account: new("acme")}).Items[0].Metadata)
	}
	rig.Equal(t, "an operator sees", seenBy(operator), "map[risk:high] map[risk:high]")
	rig.Equal(t, "a customer sees", seenBy(customer(ops.Owner)), "map[] map[]")
	successor := must(f, f.RotateKey, customer(ops.Owner), ops.RotateKeyInput{ID: key.ID})
	rig.Equal(t, "entries of a successor", len(successor.Metadata), 0)
}

func TestEachRouteHasItsOwnInputAndEachChangeAnAuditName(t *testing.T) {
	t.Parallel()
	for _, route := range ops.Routes {
		rig.Equal(t, "the route of "+route.Input.Name(), ops.RouteOf(route.Input).Pattern(), route.Pattern())
		rig.Equal(t, route.Pattern()+" has an audit name", route.AuditName != "", route.Method != "GET")
		var inPath []string
		for _, field := range reflect.VisibleFields(route.Input) {
			if name := field.Tag.Get("path"); name != "" {
				inPath = append(inPath, "{"+name+"}")
			}
		}
		rig.Contains(t, route.Path, inPath...)
		rig.Equal(t, route.Pattern()+" fields in its path", len(inPath), strings.Count(route.Path, "{"))
	}
}
