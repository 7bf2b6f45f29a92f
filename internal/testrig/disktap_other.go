//go:build !linux

package testrig

// tapDisk does nothing: only Linux lets a process stop its own system calls.
func tapDisk() {}
