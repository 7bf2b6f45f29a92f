package tollgate

import (
	"context"
	"net/http"
	"strconv"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/limit"
)

const (
	limitHeader     = "X-Ratelimit-Limit"
	remainingHeader = "X-Ratelimit-Remaining"
	resetHeader     = "X-Ratelimit-Reset"
)

// admission is what one rule has spent on a request.
type admission struct {
	rule  string
	store limit.Store
	spend limit.Spend
	at    time.Time
}

// admissions is the course of one request through every api_limit that it meets.
type admissions struct {
	made  []admission
	first [1]admission // spares the usual request an allocation

	// tightest is what the response's headers describe, if shown is set.
	tightest limit.Decision
	shown    bool
}

func (as *admissions) spent(rule string) (cost int64) {
	for _, a := range as.made {
		if a.rule == rule {
			cost += a.spend.Cost
		}
	}
	return cost
}

func (as *admissions) add(a admission) {
	if as.made == nil {
		as.made = as.first[:0]
	}
	as.made = append(as.made, a)
}

// takeBack returns what earlier rules spent on a request that a later one has
// refused. Otherwise one caller's refusals could use up a limit that all share.
func (as *admissions) takeBack(ctx context.Context) {
	for _, a := range as.made {
		_ = a.store.Unspend(ctx, a.spend, a.at) // on failure the window is only too cautious
	}
	as.made = nil
}

// show makes the headers describe d, unless they describe a tighter limit.
func (as *admissions) show(h http.Header, d limit.Decision) {
	if as.shown && !d.TighterThan(as.tightest) {
		return
	}
	as.tightest, as.shown = d, true
	reset := d.At.Add(d.Reset + time.Second - 1).Unix()
	values := []string{strconv.FormatInt(d.Limit.Requests, 10), strconv.FormatInt(d.Remaining, 10), strconv.FormatInt(reset, 10)}
	h[limitHeader], h[remainingHeader], h[resetHeader] = values[0:1:1], values[1:2:2], values[2:3:3]
}

// showRefusal replaces the headers of earlier rules, which say that there is room.
func (as *admissions) showRefusal(h http.Header, d limit.Decision, hide bool) {
	if !hide {
		as.show(h, d)
		return
	}
	delete(h, limitHeader)
	delete(h, remainingHeader)
	delete(h, resetHeader)
}
