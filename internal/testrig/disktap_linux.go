package testrig

import (
	"bufio"
	"fmt"
	"net"
	"os"
	"runtime"
	"strings"
	"testing"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const diskTapEnv = "TOLLGATE_TEST_DISK_TAP"

// The steps of a commit to the embedded store's log, and those of a checkpoint, as a Call names them.
// Both write the log's head, which a checkpoint syncs too.
const (
	WriteLog  = "write log"
	SyncLog   = "sync log"
	WriteHead = "write head"
	SyncHead  = "sync head"
	WriteData = "write data"
	SyncData  = "sync data"
	WriteRoot = "write root"
	SyncRoot  = "sync root"
)

// slowFor is longer than the embedded store waits for its disk.
const slowFor = 5200 * time.Millisecond

// TapDisk has each later run of a Caddy ask judge what is to befall each step of a commit.
// The kernel stops the real system calls, so the store has no hook for this.
func TapDisk(t testing.TB, c *Caddy, judge func(Call) Verdict) {
	t.Helper()
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	Must(t, err)
	t.Cleanup(func() { _ = ln.Close() })
	// A signal would repeat a call, so Go must not preempt with one.
	c.Env = append(c.Env, diskTapEnv+"="+ln.Addr().String(), "GODEBUG=asyncpreemptoff=1")
	go func() {
		for conn, err := ln.Accept(); err == nil; conn, err = ln.Accept() {
			go judgeDisk(conn, judge)
		}
	}()
}

// judgeDisk answers each step that a Caddy names with what its tap is to do.
func judgeDisk(conn net.Conn, judge func(Call) Verdict) {
	defer conn.Close()
	for steps := bufio.NewScanner(conn); steps.Scan(); {
		v := judge(Call{Name: steps.Text(), Writes: true})
		switch v.Fault {
		case "":
			fmt.Fprintln(conn)
			continue
		case Slow:
			time.Sleep(slowFor)
			fmt.Fprintln(conn)
		case KilledBefore:
			v.Kill()
		case TornAndKilled:
			fmt.Fprintln(conn, v.Fault)
			steps.Scan() // which says that it is torn
			v.Kill()
		default:
			fmt.Fprintln(conn, v.Fault)
		}
		v.Over()
	}
}

// notification and response are the kernel's seccomp_notif and seccomp_notif_resp.
type (
	notification struct {
		id           uint64
		_, _         uint32
		call, _      uint32
		_            uint64
		fd, buffer   uint64
		size, offset uint64
		_, _         uint64
	}
	response struct {
		id    uint64
		_     int64
		errno int32
		flags uint32
	}
)

// tapDisk is TapDisk's other half, in the Caddy.
func tapDisk() {
	addr := os.Getenv(diskTapEnv)
	if addr == "" || os.Args[1] != "run" {
		return
	}
	conn, err := net.Dial("tcp", addr)
	if err != nil {
		panic(err)
	}
	go superviseDisk(stopDiskCalls(), conn)
}

// stopDiskCalls has the kernel stop each pwrite and fdatasync, and returns where it tells of them.
func stopDiskCalls() (listener uintptr) {
	const (
		load  = unix.BPF_LD | unix.BPF_W | unix.BPF_ABS
		equal = unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K
		ret   = unix.BPF_RET | unix.BPF_K
	)
	filter := []unix.SockFilter{
		{Code: load},
		{Code: equal, K: unix.SYS_PWRITE64, Jt: 2},
		{Code: equal, K: unix.SYS_FDATASYNC, Jt: 1},
		{Code: ret, K: unix.SECCOMP_RET_ALLOW},
		{Code: ret, K: unix.SECCOMP_RET_USER_NOTIF},
	}
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	_ = unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) // or else the next call fails
	listener, _, errno := unix.Syscall(unix.SYS_SECCOMP, unix.SECCOMP_SET_MODE_FILTER,
		unix.SECCOMP_FILTER_FLAG_NEW_LISTENER|unix.SECCOMP_FILTER_FLAG_TSYNC|unix.SECCOMP_FILTER_FLAG_TSYNC_ESRCH,
		uintptr(unsafe.Pointer(&unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]})))
	if errno != 0 {
		panic(fmt.Errorf("the disk tap needs seccomp's user notifications, of Linux 5.7: %w", errno))
	}
	return listener
}

func superviseDisk(listener uintptr, test net.Conn) {
	verdicts, last := bufio.NewReader(test), ""
	for {
		var n notification
		_, _, errno := unix.Syscall(unix.SYS_IOCTL, listener, unix.SECCOMP_IOCTL_NOTIF_RECV,
			uintptr(unsafe.Pointer(&n)))
		if errno != 0 {
			continue
		}
		answer := response{id: n.id, flags: unix.SECCOMP_USER_NOTIF_FLAG_CONTINUE}
		// The writes of a commit's data are one step, however many there are.
		if step := n.step(last); step != last {
			fmt.Fprintln(test, step)
			verdict, _ := verdicts.ReadString('\n')
			last = step
			if len(verdict) > 1 {
				answer, last = response{id: n.id, errno: -int32(unix.EIO)}, ""
				n.suffer(Fault(strings.TrimSpace(verdict)), test)
			}
		}
		_, _, _ = unix.Syscall(unix.SYS_IOCTL, listener, unix.SECCOMP_IOCTL_NOTIF_SEND,
			uintptr(unsafe.Pointer(&answer)))
	}
}

func (n *notification) step(last string) string {
	file, _ := os.Readlink(fmt.Sprint("/proc/self/fd/", n.fd))
	switch log := strings.HasSuffix(file, ".log"); {
	case log && n.call == unix.SYS_FDATASYNC && last == WriteHead:
		return SyncHead
	case log && n.call == unix.SYS_FDATASYNC:
		return SyncLog
	case log && n.offset == 0:
		return WriteHead
	case log:
		return WriteLog
	case n.call == unix.SYS_FDATASYNC && last == WriteRoot:
		return SyncRoot
	case n.call == unix.SYS_FDATASYNC:
		return SyncData
	case n.offset < 2*uint64(os.Getpagesize()): // the file's first two pages take turns as its root
		return WriteRoot
	default:
		return WriteData
	}
}

// suffer does what is left of a write that is torn.
func (n *notification) suffer(fault Fault, test net.Conn) {
	if fault == Failed {
		return
	}
	part := struct{ buffer, length uint64 }{n.buffer, min(56, n.size/2)} // which ends inside a root
	_, _, _ = unix.Syscall6(unix.SYS_PWRITEV, uintptr(n.fd), uintptr(unsafe.Pointer(&part)), 1, uintptr(n.offset), 0, 0)
	if fault == TornAndKilled {
		fmt.Fprintln(test)
		select {}
	}
}
