package account

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/caddy-tollgate/tollgate/internal/problem/valid"
)

// MaxMetadataEntries bounds the metadata of an account or a key.
const MaxMetadataEntries = 16

// Metadata are an operator's own texts about a key or an account, which the upstream is sent.
type Metadata map[string]string

var metadataName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_-]{0,39}$`)

// IsMetadataName reports whether metadata can have a name.
func IsMetadataName(name string) bool { return metadataName.MatchString(name) }

// FoldMetadataName returns a name as it is in a header, which has no letter case, and which
// many servers drop if it has an underscore.
func FoldMetadataName(name string) string { return strings.ToLower(strings.ReplaceAll(name, "_", "-")) }

// Validate reports why m cannot be sent in headers.
func (m Metadata) Validate() error {
	if len(m) > MaxMetadataEntries {
		return fmt.Errorf("metadata has %d entries; the most is %d", len(m), MaxMetadataEntries)
	}
	folded := make(map[string]string, len(m))
	for _, name := range slices.Sorted(maps.Keys(m)) {
		if !IsMetadataName(name) {
			return fmt.Errorf("the metadata name %.60q must be 1 to 40 ASCII letters, digits, - and _, "+
				"and start with a letter or a digit", name)
		}
		if other, taken := folded[FoldMetadataName(name)]; taken {
			return fmt.Errorf("the metadata names %q and %q would be one header", other, name)
		}
		folded[FoldMetadataName(name)] = name
		if m[name] == "" {
			continue
		}
		if err := valid.ID("the metadata "+name, m[name]); err != nil {
			return err
		}
	}
	return nil
}
