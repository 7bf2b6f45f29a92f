package tollgate

import (
	"context"
	"net/http"
	"strconv"
	"strings"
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
	values   [3]string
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
	var buf [3 * 21]byte
	text := buf[:0]
	for _, n := range [...]int64{d.Limit.Requests, d.Remaining, reset} {
		text = append(strconv.AppendInt(text, n, 10), ' ')
	}
	rest := string(text) // one allocation for all three
	for i, name := range [...]string{limitHeader, remainingHeader, resetHeader} {
		as.values[i], rest, _ = strings.Cut(rest, " ")
		h[name] = as.values[i : i+1 : i+1]
	}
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
