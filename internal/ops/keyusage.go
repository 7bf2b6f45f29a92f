package ops

import (
	"cmp"
	"context"
	"maps"
	"slices"

	"github.com/caddy-tollgate/tollgate/internal/ledger"
)

// KeyUsage is what one key has used.
type KeyUsage struct {
	// Empty in the row of what no key accounts for.
	KeyID       string `json:"key_id"`
	Name        string `json:"name"`
	Used        int64  `json:"used"`
	SandboxUsed int64  `json:"sandbox_used"`
}

// usageByKey divides the days of an account's usage among its keys, most used first. The account's
// usage was read first, so a charge that has come since is not taken for a charge with no key.
func (s *Service) usageByKey(ctx context.Context, usage *Usage, days []ledger.Period) ([]KeyUsage, error) {
	counts, err := s.usage.KeyUsage(ctx, usage.Account, slices.Compact(mapped(days, ledger.Period.Month)))
	if err != nil {
		return nil, err
	}
	var keyless KeyUsage
	for _, day := range usage.Days {
		keyless.Used += day.Used
		keyless.SandboxUsed += day.SandboxUsed
	}
	byID := make(map[string]*KeyUsage)
	for count, n := range counts {
		if count.Day < days[0] || count.Day > days[len(days)-1] || count.Kind == ledger.BySuccessors {
			continue
		}
		if byID[count.Key] == nil {
			byID[count.Key] = &KeyUsage{KeyID: count.Key}
		}
		if count.Kind == ledger.InSandbox {
			byID[count.Key].SandboxUsed += n
			keyless.SandboxUsed -= n
		} else {
			byID[count.Key].Used += n
			keyless.Used -= n
		}
	}
	keys, err := s.keys.KeysOf(ctx, usage.Account, slices.Collect(maps.Keys(byID)))
	for _, k := range keys {
		byID[k.ID].Name = k.Name
	}
	if keyless.Used > 0 || keyless.SandboxUsed > 0 {
		byID[""] = &KeyUsage{Used: max(keyless.Used, 0), SandboxUsed: max(keyless.SandboxUsed, 0)}
	}
	rows := slices.SortedFunc(maps.Values(byID), func(a, b *KeyUsage) int {
		return cmp.Or(cmp.Compare(b.Used, a.Used), cmp.Compare(a.KeyID, b.KeyID))
	})
	return mapped(rows, valueOf), err
}
