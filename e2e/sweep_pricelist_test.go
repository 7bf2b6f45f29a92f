package e2e

import (
	"fmt"

	"github.com/caddy-tollgate/tollgate/internal/ops"
)

// promote grants credits that expire long after the sweep.
func (tr *trial) promote(amount int64) {
	body := fmt.Sprintf(`{"id": "promotion", "amount": %d, "expires_at": "2999-01-01T00:00:00Z"}`, amount)
	tr.until(tr.admin("POST", "accounts/"+tr.account+"/credits", body), 200)
	tr.granted += amount
}

// priceListScenario is for an account with a promotion of 5, and a limit on cost of 9.
func priceListScenario(tr *trial) {
	tr.keyed("/metered/")
	tr.fact("the promotion, the limit on cost and the label each have what was charged", func() bool {
		var u ops.Usage
		var grants ops.Page[ops.PastGrant]
		tr.until(tr.admin("GET", "accounts/"+tr.account+"/usage?by=label", ""), 200).Decode(&u)
		tr.until(tr.admin("GET", "accounts/"+tr.account+"/credits", ""), 200).Decode(&grants)
		var ofPromotion, labeled int64
		for _, g := range grants.Items {
			if g.ID == "promotion" {
				ofPromotion = 5 - g.Remaining
			}
		}
		for _, row := range u.Labels {
			labeled += row.Requests
		}
		return ofPromotion == u.Used && labeled == u.Used && u.CostLimits[0].Remaining == 9-u.Used
	})
}
