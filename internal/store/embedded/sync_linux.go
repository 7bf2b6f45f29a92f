package embedded

import (
	"os"
	"syscall"
)

// syncData is Sync, without the file's times, which would take a second write.
func syncData(f *os.File) error {
	return os.NewSyscallError("fdatasync", syscall.Fdatasync(int(f.Fd())))
}
