package e2e

import (
	"github.com/caddy-tollgate/tollgate/internal/ops"
	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

func init() {
	scenarios = append(scenarios, &scenario{
		name: "sign in", routes: []string{"POST /accounts/{id}/portal_link", "POST /console_link"},
		steps: signInScenario,
	})
}

// signInScenario tries one link twice. The console's links are made by the same calls.
func signInScenario(tr *trial) {
	var link ops.Link
	tr.until(tr.admin("POST", "accounts/"+tr.account+"/portal_link", ""), 200).Decode(&link)
	first, second := tr.Visit(), tr.Visit()
	for _, v := range []*rig.Visitor{first, second} {
		tr.until(func() *rig.Response { return v.Post("/portal/sign-in", "token", link.Path) }, 303, 401)
	}
	if first.Cookie != "" && second.Cookie != "" {
		tr.errorf("a link has worked twice")
	}
}
