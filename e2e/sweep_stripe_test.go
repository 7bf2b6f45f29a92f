package e2e

import (
	"fmt"
	"slices"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/ops"
	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

func init() {
	scenarios = append(scenarios,
		&scenario{name: "a payment", steps: paymentScenario},
		&scenario{
			name: "checkout", routes: []string{"POST /accounts/{id}/checkout", "POST /accounts/{id}/billing_portal"},
			steps: checkoutScenario,
		},
		&scenario{name: "report usage", prepare: func(tr *trial) { tr.usePostpaid() }, steps: func(tr *trial) {
			tr.linkCustomer()
			tr.until(tr.says("stripe/reports?account="+tr.account, `"items":[]`), 200)
			tr.fact("it is billed once", func() bool { return tr.stripeAPI.billedTo("cus_"+tr.account) == 1 })
		}},
		&scenario{
			name:    "dismiss a report",
			routes:  []string{"POST /accounts/{id}/reports/{report}/resend", "DELETE /accounts/{id}/reports/{report}"},
			prepare: func(tr *trial) { tr.usePostpaid() }, steps: dismissScenario,
		},
	)
}

func paymentScenario(tr *trial) {
	body := fmt.Sprintf(`{"type": "checkout.session.completed", "created": %d,
		"data": {"object": {"id": "cs_%[2]s", "payment_status": "paid",
		"metadata": {"tollgate_account": %[2]q, "tollgate_credits": "7"}}}}`, time.Now().Unix(), tr.account)
	tr.until(func() *rig.Response { return tr.Do(signed("/stripe", "whsec_new", time.Now(), body)) }, 200)
	tr.granted += 7
}

func checkoutScenario(tr *trial) {
	tr.until(func() *rig.Response { return tryCheckout(tr.Caddy, tr.account, `"plan": "basic"`) }, 200)
	tr.afterwards(func() {
		const back = `{"return_url": "https://example.com"}`
		tr.until(tr.admin("POST", "accounts/"+tr.account+"/billing_portal", back), 200)
	})
	tr.fact("it has the customer that Stripe has", func() bool {
		var account ops.Account
		var made []string
		tr.until(tr.admin("GET", "accounts/"+tr.account, ""), 200).Decode(&account)
		tr.stripeAPI.with(func() {
			for _, o := range tr.stripeAPI.objects {
				if o.Object == "customer" && o.Metadata["tollgate_account"] == tr.account {
					made = append(made, o.ID)
				}
			}
		})
		return slices.Equal(made, []string{account.StripeCustomer})
	})
}

func dismissScenario(tr *trial) {
	var page ops.Page[ops.Report]
	tr.until(tr.admin("GET", "stripe/reports?account="+tr.account, ""), 200).Decode(&page)
	path := "accounts/" + tr.account + "/reports/" + page.Items[0].ID
	tr.until(tr.admin("POST", path+"/resend", ""), 200)
	tr.until(tr.admin("DELETE", path+"?amount=1", ""), 200, 404)
	tr.fact("it has gone", func() bool {
		return tr.says("stripe/reports?account="+tr.account, `"items":[]`)().Status == 200
	})
}

// usePostpaid leaves usage of 1, which waits for the account to have a customer.
func (tr *trial) usePostpaid() {
	tr.grant("none", -tr.granted)
	tr.until(tr.admin("PATCH", "accounts/"+tr.account, `{"plan": "post"}`), 200)
	// With no key, a retry after a timeout on a busy machine would rightly be charged again.
	tr.keyed("/metered/")
}
