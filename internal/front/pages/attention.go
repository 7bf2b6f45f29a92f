package pages

import "github.com/caddy-tollgate/tollgate/internal/ops"

func (v *visit) attention() {
	dead := call(v, v.ops.ListDeadLetters, ops.ListDeadLettersInput{Paging: v.paging("dead", longList)})
	reports := call(v, v.ops.ListReports, ops.ListReportsInput{Paging: v.paging("reports", longList)})
	v.show("attention", "Needs a person", struct {
		Unknown ops.Page[ops.Operation]
		Dead    list[ops.DeadLetter]
		Reports list[ops.Report]
	}{
		Unknown: v.unknownOperations(v.paging("cursor", longList)),
		Dead:    listOf(v, dead, "/attention", "dead"),
		Reports: listOf(v, reports, "/attention", "reports"),
	})
}

func (v *visit) unknownOperations(paging ops.Paging) ops.Page[ops.Operation] {
	return call(v, v.ops.ListOperations, ops.ListOperationsInput{State: ops.StateUnknown, Paging: paging})
}

func (v *visit) resolveOperation() {
	resolution := ops.Resolution{
		Status: int(v.number("status", "The status")),
		Cost:   v.number("cost", "The cost"),
		Body:   v.r.PostForm.Get("body"),
	}
	if mediaType := v.Field("content_type"); mediaType != "" {
		resolution.Headers = map[string]ops.HeaderValues{"Content-Type": {mediaType}}
	}
	call(v, v.ops.ResolveOperation, ops.ResolveOperationInput{ID: v.r.PathValue("id"), Resolution: resolution})
}

func (v *visit) freeOperation() {
	call(v, v.ops.FreeOperation, ops.FreeOperationInput{ID: v.r.PathValue("id")})
}

func (v *visit) redrive() {
	chosen := ops.Redrive{Sink: v.Field("sink"), ID: v.Field("event")}
	call(v, v.ops.RedriveEvents, ops.RedriveEventsInput{Redrive: chosen})
}

func (v *visit) report() ops.ReportRef {
	return ops.ReportRef{Account: v.Field("account"), Report: v.r.PathValue("id")}
}

func (v *visit) resendReport() {
	call(v, v.ops.ResendReport, ops.ResendReportInput{ReportRef: v.report()})
}

func (v *visit) dismissReport() {
	call(v, v.ops.DismissReport, ops.DismissReportInput{ReportRef: v.report(), Amount: v.Field("amount")})
}
