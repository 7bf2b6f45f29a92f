package pages

import (
	"cmp"

	"github.com/caddy-tollgate/tollgate/internal/adminapi"
)

func (v *visit) attention() {
	pageOf := func(name string) adminapi.Input { return query("limit", pageSize, "cursor", v.Query(name)) }
	dead := call[adminapi.Page[adminapi.DeadLetter]](v, "GET /events/dead", pageOf("dead"))
	reports := call[adminapi.Page[adminapi.Report]](v, "GET /stripe/reports", pageOf("reports"))
	v.show("attention", "Needs a person", struct {
		Unknown adminapi.Page[adminapi.Operation]
		Dead    list[adminapi.DeadLetter]
		Reports list[adminapi.Report]
	}{
		v.unknownOperations(v.Query("cursor")),
		list[adminapi.DeadLetter]{dead.Items, v.pager("/attention", "dead", dead.Next)},
		list[adminapi.Report]{reports.Items, v.pager("/attention", "reports", reports.Next)},
	})
}

func (v *visit) resolveOperation() {
	resolution := adminapi.Resolution{
		Status: int(*cmp.Or(v.number("status", "The status"), new(int64))), Cost: *cmp.Or(v.number("cost", "The cost"), new(int64)), Body: v.r.PostForm.Get("body"),
	}
	if kind := v.Field("content_type"); kind != "" {
		resolution.Headers = map[string]adminapi.HeaderValues{"Content-Type": {kind}}
	}
	call[adminapi.Operation](v, "PUT /operations/{id}", body(resolution), v.r.PathValue("id"))
	v.redirect("/attention", done("resolved"))
}

func (v *visit) freeOperation() {
	call[adminapi.Deleted](v, "DELETE /operations/{id}", query(), v.r.PathValue("id"))
	v.redirect("/attention", done("resolved"))
}

func (v *visit) redrive() {
	call[adminapi.Redriven](v, "POST /events/redrive", body(adminapi.Redrive{Sink: v.Field("sink"), ID: v.Field("event")}))
	v.redirect("/attention", done("redriven"))
}

func (v *visit) resendReport() {
	call[adminapi.Report](v, "POST /accounts/{id}/reports/{report}/resend", query(), v.Field("account"), v.r.PathValue("id"))
	v.redirect("/attention", done("saved"))
}

func (v *visit) dismissReport() {
	call[adminapi.Deleted](v, "DELETE /accounts/{id}/reports/{report}", query("amount", v.Field("amount")), v.Field("account"), v.r.PathValue("id"))
	v.redirect("/attention", done("saved"))
}
