package account

import (
	"errors"
	"fmt"
	"regexp"

	"github.com/caddy-tollgate/tollgate/internal/ledger"
	"github.com/caddy-tollgate/tollgate/internal/limit"
)

// Deal is an account's own terms. Each of the first three, if it is set, takes the place of its plan's.
type Deal struct {
	Quota      ledger.Quota       `json:"quota,omitzero"`
	Limits     []limit.Limit      `json:"limits,omitempty"`
	CostLimits []ledger.CostLimit `json:"cost_limits,omitempty"`
	// Features add to its plan's.
	Features []string `json:"features,omitempty"`
}

// HasDeal reports whether the account has any terms of its own.
func (d *Deal) HasDeal() bool {
	return d.Quota.Declared() || len(d.Limits)+len(d.CostLimits)+len(d.Features) > 0
}

// ValidateDeal reports why the terms cannot be applied.
func (d *Deal) ValidateDeal() error {
	var quotaErr error
	if d.Quota.Declared() {
		quotaErr = d.Quota.ValidateForPlan()
	}
	return errors.Join(
		quotaErr, limit.Validate(d.Limits), ledger.ValidateCostLimits(d.CostLimits), ValidateFeatures(d.Features))
}

// maxFeatures bounds a list of features, and so the header that has them.
const maxFeatures = 50

var featurePattern = regexp.MustCompile(`^[A-Za-z0-9_.:-]{1,64}$`)

// ValidateFeatures reports why some names cannot be features.
func ValidateFeatures(features []string) error {
	if len(features) > maxFeatures {
		return fmt.Errorf("there can be at most %d features, not %d", maxFeatures, len(features))
	}
	for _, name := range features {
		if !featurePattern.MatchString(name) {
			return fmt.Errorf("the feature %.80q must be 1 to 64 letters, digits and any of _ . : -", name)
		}
	}
	return nil
}
