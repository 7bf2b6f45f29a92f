package pages

import (
	"cmp"

	"github.com/caddy-tollgate/tollgate/internal/front/api"
)

func (v *visit) attention() {
	pageOf := func(name string) api.Input { return query("limit", pageSize, "cursor", v.Query(name)) }
	dead := call[api.Page[api.DeadLetter]](v, "GET /events/dead", pageOf("dead"))
	reports := call[api.Page[api.Report]](v, "GET /stripe/reports", pageOf("reports"))
	v.show("attention", "Needs a person", struct {
		Unknown api.Page[api.Operation]
		Dead    list[api.DeadLetter]
		Reports list[api.Report]
	}{
		v.unknownOperations(v.Query("cursor")),
		list[api.DeadLetter]{dead.Items, v.pager("/attention", "dead", dead.Next)},
		list[api.Report]{reports.Items, v.pager("/attention", "reports", reports.Next)},
	})
}

func (v *visit) resolveOperation() {
	resolution := api.Resolution{
		Status: int(*cmp.Or(v.number("status", "The status"), new(int64))), Cost: *cmp.Or(v.number("cost", "The cost"), new(int64)), Body: v.r.PostForm.Get("body"),
	}
	if kind := v.Field("content_type"); kind != "" {
		resolution.Headers = map[string]api.HeaderValues{"Content-Type": {kind}}
	}
	call[api.Operation](v, "PUT /operations/{id}", body(resolution), v.r.PathValue("id"))
	v.redirect("/attention", done("resolved"))
}

func (v *visit) freeOperation() {
	call[api.Deleted](v, "DELETE /operations/{id}", query(), v.r.PathValue("id"))
	v.redirect("/attention", done("resolved"))
}

func (v *visit) redrive() {
	call[api.Redriven](v, "POST /events/redrive", body(api.Redrive{Sink: v.Field("sink"), ID: v.Field("event")}))
	v.redirect("/attention", done("redriven"))
}

func (v *visit) resendReport() {
	call[api.Report](v, "POST /accounts/{id}/reports/{report}/resend", query(), v.Field("account"), v.r.PathValue("id"))
	v.redirect("/attention", done("saved"))
}

func (v *visit) dismissReport() {
	call[api.Deleted](v, "DELETE /accounts/{id}/reports/{report}", query("amount", v.Field("amount")), v.Field("account"), v.r.PathValue("id"))
	v.redirect("/attention", done("saved"))
}
