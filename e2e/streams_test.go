package e2e

import (
	"bufio"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

// echoSockets has the upstream accept WebSockets, choose the subprotocol chat if it is offered, and echo bytes.
func echoSockets(u *rig.Upstream) {
	u.HandleFunc("/socket", func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Connection", "Upgrade")
		w.Header().Set("Upgrade", "websocket")
		if strings.Contains(r.Header.Get("Sec-WebSocket-Protocol"), "chat") {
			w.Header().Set("Sec-WebSocket-Protocol", "chat")
		}
		w.WriteHeader(http.StatusSwitchingProtocols)
		if conn, _, err := http.NewResponseController(w).Hijack(); err == nil {
			defer conn.Close()
			_, _ = io.Copy(conn, conn)
		}
	})
}

type socket struct {
	io.Writer
	*bufio.Reader
	header http.Header
}

func openSocket(t *testing.T, c *rig.Caddy, subprotocols string) socket {
	t.Helper()
	conn := c.Dial()
	fmt.Fprintf(conn, "GET /socket HTTP/1.1\r\nHost: x\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n"+
		"Sec-WebSocket-Protocol: %s\r\n\r\n", subprotocols)
	reader := bufio.NewReader(conn)
	resp, err := http.ReadResponse(reader, nil)
	rig.Must(t, err)
	rig.Equal(t, "status", resp.StatusCode, 101)
	return socket{conn, reader, resp.Header}
}

func (s socket) echoes() bool {
	fmt.Fprint(s, "x")
	_, err := s.ReadByte()
	return err == nil
}

func TestSubprotocolCarriesACredentialAndIsAnswered(t *testing.T) {
	t.Parallel()
	c := rig.StartCaddy(t, rig.Config{
		Global: "log default { format filter { request>headers>Sec-Websocket-Protocol delete } }",
		App:    acmeKey + postpaid, Site: "log; api_auth { subprotocol key. }; api_meter; encode gzip; PROXY",
	})
	echoSockets(c.Upstream)
	for offered, want := range map[string]string{
		"key." + acme:               "|key." + acme,
		"v2,key." + acme + ", chat": "v2, chat|chat",
	} {
		s := openSocket(t, c, offered)
		offeredUpstream := c.Upstream.Last().Header.Get("Sec-WebSocket-Protocol")
		chosen := strings.Join(s.header.Values("Sec-WebSocket-Protocol"), ",")
		rig.Equal(t, "offered upstream, and chosen", offeredUpstream+"|"+chosen, want)
		rig.Equal(t, "it echoes", s.echoes(), true)
		rig.Must(t, s.Writer.(io.Closer).Close())
	}
	rig.Eventually(t, "both are logged", func() bool { return strings.Count(c.Log(), `"status":101`) == 2 })
	rig.Lacks(t, c.Log(), acme)
	c.Do(request{Header: []string{"Sec-WebSocket-Protocol", "key." + acme + ", key.other"}}).
		WantCode(401, "api_key_invalid")
}

func TestWebSocketEndsWithItsCredential(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c := rig.StartCaddy(t, rig.Config{
			Store: store, App: acmeKey,
			Site: "api_auth { subprotocol key.; session; jwt { secret " + hmacSecret + " } }; " +
				"PROXY { stream_close_delay 1h }",
		})
		echoSockets(c.Upstream)
		var session struct{ ID, Token string }
		c.Admin("POST", "sessions", `{"account": "s", "subject": "u"}`).Want(201).Decode(&session)
		revoked := c.CreateKey(`{"account": "a"}`)
		expiring := c.CreateKey(`{"account": "a"}`)
		kept := c.CreateKey(`{"account": "a"}`)
		moved := c.CreateKey(`{"account": "a"}`)
		c.Admin("PUT", "accounts/jwt:erased", "").Want(200)
		sockets := make(map[string]socket)
		for name, credential := range map[string]string{
			"revoked":           revoked.Secret,
			"expired":           expiring.Secret,
			"logged out":        session.Token,
			"out of the config": acme,
			"inactive":          hs256(t, jwt.MapClaims{"sub": "gone"}),
			"kept":              kept.Secret,
			"past exp":          hs256(t, jwt.MapClaims{"exp": inSeconds(-5)}),
			"erased":            tokenOf(t, "erased"), "from another address": moved.Secret,
		} {
			sockets[name] = openSocket(t, c, "key."+credential)
		}
		c.Admin("DELETE", "keys/"+revoked.ID, "").Want(200)
		c.Admin("POST", "keys/"+expiring.ID+"/rotate", `{"overlap": "2s"}`).Want(201)
		c.Admin("DELETE", "sessions/"+session.ID, "").Want(200)
		c.Admin("PUT", "accounts/jwt:gone", `{"active": false}`).Want(200)
		c.Admin("DELETE", "accounts/jwt:erased", "").Want(200)
		c.Admin("PATCH", "keys/"+moved.ID, `{"allowed_ips": ["192.0.2.1"]}`).Want(200)
		c.Config.App = ""
		rig.Must(t, c.Reload())
		for _, name := range []string{
			"erased", "from another address", "revoked", "expired", "logged out", "out of the config", "inactive",
		} {
			_, err := sockets[name].ReadByte()
			rig.Equal(t, name, err, io.EOF)
		}
		rig.Equal(t, "the others go on", sockets["kept"].echoes() && sockets["past exp"].echoes(), true)
	})
}

func TestStreamEndsWithItsKeyAndAKeyedOneGoesOnUpstream(t *testing.T) {
	t.Parallel()
	for _, lane := range lanes[:3] {
		t.Run(lane.name, func(t *testing.T) {
			t.Parallel()
			addr, unlock := rig.FreeQUICAddr(t)
			scheme, site := "http://", "api_auth; api_idempotency; api_meter; PROXY"
			if lane.secure {
				scheme, site = "https://", tlsDirective(t)+"; "+site
			}
			c := rig.NewCaddy(t, rig.StartUpstream(t), rig.Config{
				Global: "auto_https off; servers { strict_sni_host insecure_off }", App: acmeKey + postpaid,
				Blocks: scheme + ":" + rig.Port(addr) + " { " + site + " }",
			})
			unlock()
			c.Start()
			finish, left := make(chan struct{}), make(chan string, 3)
			c.Upstream.HandleFunc("/events", tickUntil(finish, left))
			release := c.Upstream.Hold("/slow")
			client, key := rig.NewClient(t, scheme+addr), c.CreateKey(`{"account": "acme"}`)
			client.HTTP.Transport = lane.client()
			plain := client.Go(request{Path: "/events", Key: key.Secret})
			once := client.Go(request{Path: "/events", Key: key.Secret, Idem: "k"})
			slow := client.Go(request{Path: "/slow", Key: key.Secret})
			other := client.Go(request{Path: "/events", Key: acme})
			c.Upstream.AwaitDeliveries(4)

			c.Admin("DELETE", "keys/"+key.ID, "").Want(200)
			for _, stream := range []<-chan *rig.Response{plain, once} {
				resp := <-stream
				brokenOff := resp.Status == 200 && resp.Err != nil && !strings.Contains(resp.Err.Error(), "Timeout")
				rig.Equal(t, "it began, and was broken off: "+resp.String(), brokenOff, true)
			}
			rig.Equal(t, "the call that was canceled upstream", <-left, "GET")
			close(finish)
			release()
			(<-slow).Want(200)
			(<-other).Want(200).WantBody("done")
			again := client.Do(request{Path: "/events", Key: acme, Idem: "k"}).WantBody("done")
			rig.Equal(t, "replayed", again.Replayed(), true)
			rig.Equal(t, "charges", usage(c).Used, 4)
		})
	}
}

// tickUntil streams until finish is closed, or tells the method of a request whose client has left.
func tickUntil(finish <-chan struct{}, left chan<- string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "text/event-stream")
		for {
			fmt.Fprint(w, "data: tick\n\n")
			_ = http.NewResponseController(w).Flush()
			select {
			case <-finish:
				fmt.Fprint(w, "data: done\n\n")
				return
			case <-r.Context().Done():
				left <- r.Method
				return
			case <-time.After(100 * time.Millisecond):
			}
		}
	}
}

func TestCompressionMakesNoStreamOfAResponseAndHidesNone(t *testing.T) {
	t.Parallel()
	c := start(t, rig.Embedded, `encode gzip { minimum_length 1 }
		route { forward_auth UPSTREAM { uri /auth }; PROXY { flush_interval -1 } }`)
	finish := make(chan struct{})
	c.Upstream.HandleFunc("/events", tickUntil(finish, make(chan string, 1)))
	c.Upstream.HandleFunc("/sized", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Length", "2000")
		fmt.Fprint(w, strings.Repeat("a", 1000))
		_ = http.NewResponseController(w).Flush()
		<-finish
		fmt.Fprint(w, strings.Repeat("a", 1000))
	})
	key, gzip := c.CreateKey(`{"account": "a"}`), []string{"Accept-Encoding", "gzip"}
	sized, err := c.HTTP.Do(c.Build(request{Path: "/sized", Key: key.Secret, Header: gzip}))
	stream := c.Go(request{Path: "/events", Key: key.Secret, Header: gzip})
	c.Upstream.AwaitDeliveries(4)
	c.Admin("DELETE", "keys/"+key.ID, "").Want(200)
	rig.Fails(t, (<-stream).Err, "EOF")
	close(finish)
	c.Read(sized, err).Want(200).WantHeader("Content-Encoding", "gzip")
}
