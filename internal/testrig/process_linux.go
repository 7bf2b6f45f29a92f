package testrig

import "syscall"

// processAttributes gives a process its own group, and ends it with a test binary that has crashed.
func processAttributes() *syscall.SysProcAttr {
	return &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
}
