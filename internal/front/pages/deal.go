package pages

import (
	"regexp"
	"strconv"
	"strings"

	"github.com/caddy-tollgate/tollgate/internal/ops"
)

// setting is a field of the form Settings.
type setting struct {
	// Old is what the field had before the person edited it.
	Name, Value, Old string
}

// Setting returns a field that has an account's stored value. After an error the field has what was sent, and so
// does Old: against a newer stored value, a field that nobody has touched would count as edited.
func (v *visit) Setting(name, stored string) setting {
	if v.At("/account/settings") && v.r.PostForm.Has(name) {
		return setting{Name: name, Value: v.Field(name), Old: v.Field("old_" + name)}
	}
	return setting{Name: name, Value: stored, Old: stored}
}

// AmountSetting is Setting for an amount that an account may leave to its plan.
func (v *visit) AmountSetting(name string, stored *int64) setting {
	if stored == nil {
		return v.Setting(name, "")
	}
	return v.Setting(name, strconv.FormatInt(*stored, 10))
}

func (v *visit) isEdited(name string) bool { return v.Field(name) != v.Field("old_"+name) }

// dealChange has only the terms that were edited. An emptied field leaves its term to the plan.
func (v *visit) dealChange() (change ops.DealChange) {
	if v.isEdited("quota") {
		change.Quota.Set = true
		if text := tidyAmounts(v.Field("quota")); text != "" {
			change.Quota.Value = parseField(v, "Quota", text, ops.ParseAccountQuota)
		}
	}
	if v.isEdited("limits") {
		change.Limits = ops.Given(parseLimits(v, "limits", "Rate limits", ops.ParseAccountLimit))
	}
	if v.isEdited("cost_limits") {
		change.CostLimits = ops.Given(parseLimits(v, "cost_limits", "Limits on cost", ops.ParseCostLimit))
	}
	if v.isEdited("features") {
		change.Features = ops.Given(v.words("features"))
	}
	return change
}

func parseLimits[T any](v *visit, name, label string, parse func(string) (T, error)) (limits []T) {
	for _, text := range splitWords(tidyAmounts(v.Field(name))) {
		limits = append(limits, parseField(v, label, text, parse))
	}
	return limits
}

var (
	// groupedNumber cannot be two items of a list, since an item ends in a letter.
	groupedNumber = regexp.MustCompile(`\b\d{1,3}(,\d{3})+\b`)
	afterAmount   = regexp.MustCompile(`(\d)(\s*/\s*|\s+(per|in|an?)\s+|\s+)`)
	// word leaves out a unit of one letter, so that 1M, which may mean a month, does not become a minute.
	word = regexp.MustCompile(`[A-Za-z]{2,}`)
)

// tidyAmounts turns "50,000 per month", or a Caddyfile's "50000 month", into "50000/month".
func tidyAmounts(text string) string {
	text = word.ReplaceAllStringFunc(text, strings.ToLower)
	text = groupedNumber.ReplaceAllStringFunc(text, func(number string) string {
		return strings.ReplaceAll(number, ",", "")
	})
	return afterAmount.ReplaceAllString(text, "$1/")
}
