//go:build linux || darwin || freebsd

package embedded

import "syscall"

// diskSpace returns the free and the total bytes of the file system that holds path.
func diskSpace(path string) (free, total int64, known bool) {
	var fs syscall.Statfs_t
	if syscall.Statfs(path, &fs) != nil || fs.Blocks == 0 {
		return 0, 0, false
	}
	return bytesOf(fs.Bavail, fs.Bsize), bytesOf(fs.Blocks, fs.Bsize), true
}

// bytesOf is generic because the fields' types differ between systems.
func bytesOf[N, S int32 | uint32 | int64 | uint64](blocks N, size S) int64 {
	return int64(blocks) * int64(size)
}
