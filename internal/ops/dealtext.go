package ops

import (
	"cmp"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/problem"
)

// DealText is a Deal as people write it. A term that is left to the plan is empty.
type DealText struct {
	Quota, Limits, CostLimits, Features string
}

// AsText writes each term so that it can be read back. separator goes between the items of a list.
func (d Deal) AsText(separator string) DealText {
	inWindow := func(n int64, window Duration) string {
		return fmt.Sprintf("%d/%s", n, problem.Span(time.Duration(window)))
	}
	limits := mapped(d.Limits, func(l Limit) string { return inWindow(l.Requests, l.Window) })
	costLimits := mapped(d.CostLimits, func(l CostLimit) string { return inWindow(l.Amount, l.Window) })
	text := DealText{
		Limits:     strings.Join(limits, separator),
		CostLimits: strings.Join(costLimits, separator),
		Features:   strings.Join(d.Features, separator),
	}
	if d.Quota != nil {
		text.Quota = fmt.Sprintf("%d/%s", valueOf(d.Quota.Amount), d.Quota.Per)
	}
	return text
}

// ParseAccountQuota reads an account's quota as people write it, such as 50000/month.
func ParseAccountQuota(text string) (*AccountQuota, error) {
	n, per, _ := strings.Cut(text, "/")
	amount, err := strconv.ParseInt(n, 10, 64)
	if err != nil || per != "day" && per != "month" && per != "cycle" {
		return nil, fmt.Errorf("%q is not whole credits for a day, a month or a cycle, such as 50000/month", text)
	}
	return &AccountQuota{Amount: &amount, Per: per}, nil
}

var namedWindows = map[string]string{"second": "1s", "minute": "1m", "hour": "1h", "day": "1d", "week": "7d"}

// parseInWindow reads a number and a window, such as 100/1m or 100/minute.
func parseInWindow(text string) (n int64, window Duration, ok bool) {
	number, length, _ := strings.Cut(text, "/")
	n, numberErr := strconv.ParseInt(number, 10, 64)
	window, windowErr := ParseDuration(cmp.Or(namedWindows[length], length))
	return n, window, numberErr == nil && windowErr == nil
}

// ParseAccountLimit reads an account's rate limit as people write it, such as 100/1m.
func ParseAccountLimit(text string) (Limit, error) {
	requests, window, ok := parseInWindow(text)
	if !ok {
		return Limit{}, fmt.Errorf("%q is not a number of requests and a window, such as 100/1m", text)
	}
	return Limit{Requests: requests, Window: window}, nil
}

// ParseCostLimit reads a limit on cost as people write it, such as 100000/5h.
func ParseCostLimit(text string) (CostLimit, error) {
	amount, window, ok := parseInWindow(text)
	if !ok {
		return CostLimit{}, fmt.Errorf("%q is not whole credits and a window, such as 100000/5h", text)
	}
	return CostLimit{Amount: amount, Window: window}, nil
}
