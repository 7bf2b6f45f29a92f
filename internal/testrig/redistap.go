package testrig

import (
	"bufio"
	"bytes"
	"context"
	"crypto/sha1"
	"fmt"
	"io"
	"net"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	goredis "github.com/redis/go-redis/v9"
)

// RedisTap stands before a real Redis, and asks a test what is to befall each call. It
// plays the part of one replica too: it answers WAIT itself.
type RedisTap struct {
	Addr string
	// These are the delays of LandsLate and LandsVeryLate, and the length of an outage.
	Late, VeryLate, Outage time.Duration

	server *Redis
	judge  func(Call) Verdict
	// world is held alone while a failover takes a call back.
	world   sync.RWMutex
	outEnds atomic.Int64
	clients sync.Map
}

// StartRedisTap starts a tap. judge is called from many goroutines.
func StartRedisTap(t testing.TB, server *Redis, judge func(Call) Verdict) *RedisTap {
	t.Helper()
	tap := &RedisTap{
		Addr: FreeAddr(t), Late: 600 * time.Millisecond, VeryLate: 2500 * time.Millisecond,
		Outage: 700 * time.Millisecond, server: server, judge: judge,
	}
	ln, err := net.Listen("tcp", tap.Addr)
	Must(t, err)
	t.Cleanup(func() { _ = ln.Close(); tap.cutAll() })
	go func() {
		for conn, err := ln.Accept(); err == nil; conn, err = ln.Accept() {
			go tap.serve(conn)
		}
	}()
	return tap
}

func (tap *RedisTap) cutAll() {
	for client := range tap.clients.Range {
		_ = client.(net.Conn).Close()
	}
}

// tapped is one connection through the tap.
type tapped struct {
	*RedisTap
	client, redis  net.Conn
	calls, replies *bufio.Reader
	// unsent holds the calls that have passed, and unread counts them. answers is what the client is owed.
	unsent, answers bytes.Buffer
	unread          int
}

func (tap *RedisTap) serve(client net.Conn) {
	defer client.Close()
	tap.clients.Store(client, nil)
	defer tap.clients.Delete(client)
	redis, err := net.Dial("tcp", tap.server.Addr)
	if err != nil {
		return
	}
	defer redis.Close()
	c := &tapped{
		RedisTap: tap, client: client, redis: redis,
		calls: bufio.NewReaderSize(client, 64<<10), replies: bufio.NewReader(redis),
	}
	for time.Now().UnixNano() > tap.outEnds.Load() && c.next() {
		if c.calls.Buffered() == 0 && !c.answer() {
			return
		}
	}
}

// next takes one call, and reports whether the connection goes on.
func (c *tapped) next() bool {
	var raw bytes.Buffer
	args, err := readValue(c.calls, &raw)
	if err != nil || len(args) == 0 {
		return false
	}
	switch name := strings.ToLower(args[0]); name {
	case "subscribe":
		c.answer()
		go func() { _, _ = io.Copy(c.client, c.replies); _ = c.client.Close() }()
		_, _ = io.Copy(c.redis, io.MultiReader(&raw, c.calls))
		return false
	case "wait":
		c.run()
		c.answers.WriteString(":1\r\n")
		return true
	case "hello", "client", "ping":
	default:
		call, keys := describe(name, args)
		switch v := c.judge(call); {
		case v.Fault != "":
			defer v.Over()
			return c.befall(v, raw.Bytes(), keys)
		case v.Idle != nil && call.Writes:
			c.observe(v, raw.Bytes(), keys)
			return true
		}
	}
	c.pass(raw.Bytes())
	return true
}

// readCommands certainly change nothing.
var readCommands = []string{
	"get", "mget", "hmget", "exists", "time", "xrange", "zrangebylex", "zrevrangebyscore", "zcount", "info", "config",
}

func describe(name string, args []string) (call Call, keys []string) {
	call = Call{Name: name, Writes: !slices.Contains(readCommands, name)}
	keys = args[1:min(2, len(args))]
	if name == "eval" || name == "evalsha" {
		n, _ := strconv.Atoi(args[2])
		call.Name, keys = args[1], args[3:3+n]
		if name == "eval" {
			call.Name = fmt.Sprintf("%x", sha1.Sum([]byte(args[1])))
		}
	}
	if len(keys) > 0 {
		call.Key = keys[0]
	}
	return call, keys
}

func (c *tapped) pass(raw []byte) {
	c.unsent.Write(raw)
	c.unread++
}

// run has Redis run the calls that have passed. If it is gone, the client is cut off.
func (c *tapped) run() {
	c.world.RLock()
	defer c.world.RUnlock()
	c.runAlone()
}

func (c *tapped) runAlone() {
	_, err := c.unsent.WriteTo(c.redis)
	for ; c.unread > 0 && err == nil; c.unread-- {
		_, err = readValue(c.replies, &c.answers)
	}
	if err != nil {
		_ = c.client.Close()
	}
}

func (c *tapped) answer() bool {
	c.run()
	_, err := c.answers.WriteTo(c.client)
	return err == nil
}

// befall has a fault befall a call, and reports whether the connection goes on.
func (c *tapped) befall(v Verdict, raw []byte, keys []string) bool {
	c.run()
	switch v.Fault {
	case OutOfMemory, ReadOnly, NoReplicas:
		c.answers.WriteString("-" + string(v.Fault) + "\r\n")
		return true
	case RequestCut:
	case RequestLost:
		_, _ = io.Copy(io.Discard, c.calls) // until the node gives up
	case KilledBefore:
		v.Kill()
	case LandsLate, LandsVeryLate:
		time.Sleep(map[Fault]time.Duration{LandsLate: c.Late, LandsVeryLate: c.VeryLate}[v.Fault])
		c.pass(raw)
		c.run()
	case Failover:
		c.failOver(raw, keys)
	default:
		c.pass(raw)
		c.run()
	}
	switch v.Fault {
	case KilledAfter:
		v.Kill()
	case ReplyCutAndOutage:
		c.outEnds.Store(time.Now().Add(c.Outage).UnixNano())
		c.cutAll()
		time.Sleep(c.Outage)
	}
	return false
}

var (
	dumpKeys = goredis.NewScript(`local all = {}
		for i, key in ipairs(KEYS) do
			all[2*i-1] = redis.call('DUMP', key) or ''
			all[2*i] = math.max(redis.call('PTTL', key), 0)
		end
		return all`)
	restoreKeys = goredis.NewScript(`for i, key in ipairs(KEYS) do
		if ARGV[2*i-1] == '' then
			redis.call('DEL', key)
		else
			redis.call('RESTORE', key, ARGV[2*i], ARGV[2*i-1], 'REPLACE')
		end
		end return 1`)
)

func (c *tapped) observe(v Verdict, raw []byte, keys []string) {
	values := func() (all []any) {
		for pair := range slices.Chunk(dumpKeys.Run(context.Background(), c.server.Client, keys).Val().([]any), 2) {
			all = append(all, pair[0])
		}
		return all
	}
	c.run()
	before := values()
	c.pass(raw)
	c.run()
	if slices.Equal(before, values()) {
		v.Idle()
	}
}

func (c *tapped) failOver(raw []byte, keys []string) {
	c.world.Lock()
	before, err := dumpKeys.Run(context.Background(), c.server.Client, keys).Slice()
	c.pass(raw)
	c.runAlone()
	if err == nil {
		err = restoreKeys.Run(context.Background(), c.server.Client, keys, before...).Err()
	}
	c.world.Unlock()
	if err != nil {
		c.server.t.Error("taking a call back:", err)
	}
	// Whatever else was sent with the call, a WAIT included, gets no answer.
	if c.calls.Buffered() == 0 {
		_, _ = c.answers.WriteTo(c.client)
	}
	c.cutAll()
}

// readValue copies one value of Redis's protocol to raw, and returns the strings in it.
func readValue(r *bufio.Reader, raw *bytes.Buffer) (texts []string, err error) {
	for values := 1; values > 0; values-- {
		line, err := r.ReadString('\n')
		if err != nil {
			return nil, err
		}
		raw.WriteString(line)
		switch n, _ := strconv.Atoi(strings.TrimSpace(line[1:])); {
		case n < 0:
		case line[0] == '*' || line[0] == '~':
			values += n
		case line[0] == '%':
			values += 2 * n
		case line[0] == '$' || line[0] == '=':
			start := raw.Len()
			if _, err := io.CopyN(raw, r, int64(n)+2); err != nil {
				return nil, err
			}
			texts = append(texts, string(raw.Bytes()[start:start+n]))
		}
	}
	return texts, nil
}
