//go:build !(linux || darwin || freebsd)

package embedded

// diskSpace cannot tell here, so a full disk is noticed when a write fails.
func diskSpace(string) (free, total int64, known bool) { return 0, 0, false }
