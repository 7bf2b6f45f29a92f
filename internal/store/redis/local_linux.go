package redis

import (
	"context"
	"net"
	"syscall"

	goredis "github.com/redis/go-redis/v9"
)

// Linux tends to wake a reader on the writer's core. A Redis on this machine may then not
// start on a pipeline until the node has run out of work, and the two take turns while
// other cores idle. So the thread that has written to it steps aside.

// stepAsideFor has a client do that.
func stepAsideFor(client *goredis.Client) *goredis.Client {
	client.AddHook(localHook{})
	return client
}

type localHook struct{}

func (localHook) ProcessHook(next goredis.ProcessHook) goredis.ProcessHook { return next }

func (localHook) ProcessPipelineHook(next goredis.ProcessPipelineHook) goredis.ProcessPipelineHook {
	return next
}

func (localHook) DialHook(dial goredis.DialHook) goredis.DialHook {
	return func(ctx context.Context, network, addr string) (net.Conn, error) {
		conn, err := dial(ctx, network, addr)
		if plain, ok := conn.(socket); ok && err == nil && isLocal(conn.RemoteAddr()) {
			return localConn{plain}, nil
		}
		return conn, err
	}
}

func isLocal(addr net.Addr) bool {
	tcp, isTCP := addr.(*net.TCPAddr)
	return !isTCP || tcp.IP.IsLoopback()
}

// socket is a connection that go-redis can check for being closed.
type socket interface {
	net.Conn
	syscall.Conn
}

type localConn struct{ socket }

func (c localConn) Write(p []byte) (int, error) {
	n, err := c.socket.Write(p)
	_, _, _ = syscall.RawSyscall(syscall.SYS_SCHED_YIELD, 0, 0, 0) // which cannot fail
	return n, err
}
