package pages

import "github.com/caddy-tollgate/tollgate/internal/ops"

// Sells reports whether the portal has anything to sell.
func (v *visit) Sells() bool { return v.ops.Sells() }

func (v *visit) billing() {
	s := v.standing(v.Actor.Account)
	v.show("billing", "Billing", struct {
		standing
		ops.Offers
		Grants grants
	}{
		standing: s,
		Offers:   call(v, v.ops.ListOffers, ops.ListOffersInput{Wait: maxPartWait}),
		Grants:   v.grants(s),
	})
}

func (v *visit) buyPack() { v.checkout(ops.Checkout{Pack: v.Field("pack")}) }

func (v *visit) buyPlan() { v.checkout(ops.Checkout{Plan: v.Field("plan")}) }

func (v *visit) checkout(order ops.Checkout) {
	order.CancelURL = v.billingURL()
	order.SuccessURL = order.CancelURL + "?done=paid"
	v.leave(call(v, v.ops.CreateCheckout, ops.CreateCheckoutInput{Account: v.Actor.Account, Checkout: order}).URL)
}

func (v *visit) manageBilling() {
	page := call(v, v.ops.OpenBillingPortal, ops.OpenBillingPortalInput{
		Account:       v.Actor.Account,
		BillingPortal: ops.BillingPortal{ReturnURL: v.billingURL()},
	})
	v.leave(page.URL)
}

func (v *visit) billingURL() string { return v.Origin() + v.Base() + "/billing" }

// ifSelling makes a form's route one that a portal with nothing to sell does not have.
func ifSelling(serve func(*visit)) func(*visit) {
	return func(v *visit) {
		if !v.Sells() {
			v.fail(errNotFound)
		}
		serve(v)
	}
}
