package e2e

import (
	"bytes"
	"fmt"
	"io"
	"net"
	"sync"
	"testing"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

// frameServer is an h2c upstream that turns streams away as a test chooses.
type frameServer struct {
	// turnAway is asked about each stream. It may write frames, and reports whether the
	// request is to go without being processed, or without an answer.
	turnAway func(f *http2.Framer, stream uint32) (unprocessed, unanswered bool)

	mu         sync.Mutex
	executions map[string]int
}

func (s *frameServer) start(t *testing.T) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	rig.Must(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	s.executions = make(map[string]int)
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			go s.serve(conn)
		}
	}()
	return listener.Addr().String()
}

// serve ignores a failed write, since the next read then fails too.
func (s *frameServer) serve(conn net.Conn) {
	defer conn.Close()
	_, _ = io.CopyN(io.Discard, conn, int64(len(http2.ClientPreface)))
	f := http2.NewFramer(conn, conn)
	f.ReadMetaHeaders = hpack.NewDecoder(4096, nil)
	_, _ = f.WriteSettings(), f.WriteSettingsAck()
	var ok bytes.Buffer
	_ = hpack.NewEncoder(&ok).WriteField(hpack.HeaderField{Name: ":status", Value: "200"})
	for frame, err := f.ReadFrame(); err == nil; frame, err = f.ReadFrame() {
		request, isRequest := frame.(*http2.MetaHeadersFrame)
		if !isRequest {
			continue
		}
		unprocessed, unanswered := s.turnAway(f, request.StreamID)
		if !unprocessed {
			s.mu.Lock()
			s.executions[request.PseudoValue("path")]++
			s.mu.Unlock()
		}
		if !unprocessed && !unanswered {
			_ = f.WriteHeaders(http2.HeadersFrameParam{
				StreamID: request.StreamID, BlockFragment: ok.Bytes(), EndHeaders: true, EndStream: true,
			})
		}
	}
}

func (s *frameServer) count(path string) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.executions[path]
}

func TestStreamThatWasNotProcessedRunsOnce(t *testing.T) {
	t.Parallel()
	const fifth = 9 // a client's streams have the odd numbers
	for name, turnAway := range map[string]func(*http2.Framer, uint32) (bool, bool){
		"GOAWAY": func(f *http2.Framer, stream uint32) (bool, bool) {
			if stream > fifth {
				_ = f.WriteGoAway(fifth, http2.ErrCodeNo, nil)
			}
			return stream > fifth, false
		},
		"REFUSED_STREAM": func(f *http2.Framer, stream uint32) (bool, bool) {
			if stream%5 == 0 {
				_ = f.WriteRSTStream(stream, http2.ErrCodeRefusedStream)
			}
			return stream%5 == 0, false
		},
	} {
		t.Run(name, func(t *testing.T) {
			rig.EachStore(t, func(t *testing.T, store string) {
				server := &frameServer{turnAway: turnAway}
				c := start(t, store, "api_idempotency; reverse_proxy h2c://"+server.start(t))
				rig.AtOnce(40, func(i int) (resp *rig.Response) {
					r := keyed(fmt.Sprint("/", i), []string{"", "{}"}[i%2])
					rig.Eventually(t, "it is sent", func() bool {
						resp = c.Do(r)
						return resp.Status != 502
					})
					rig.Equal(t, "executions", server.count(r.Path), 1)
					return resp.WantFresh(200)
				})
			})
		})
	}
}

func TestStreamThatMayHaveBeenProcessedIsUnknown(t *testing.T) {
	t.Parallel()
	for _, code := range []http2.ErrCode{http2.ErrCodeProtocol, http2.ErrCodeInternal, http2.ErrCodeCancel} {
		server := &frameServer{turnAway: func(f *http2.Framer, stream uint32) (bool, bool) {
			return false, f.WriteRSTStream(stream, code) == nil
		}}
		c := start(t, rig.Embedded, "api_idempotency; reverse_proxy h2c://"+server.start(t))
		for _, r := range []request{keyed("/empty", ""), keyed("/body", "{}")} {
			c.Do(r).Want(502)
			c.Do(r).WantCode(409, "idempotency_outcome_unknown")
			rig.Eventually(t, "it is counted", func() bool { return server.count(r.Path) > 0 })
			rig.Equal(t, "executions after "+code.String(), server.count(r.Path), 1)
		}
	}
}
