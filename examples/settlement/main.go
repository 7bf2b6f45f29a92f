// Command settlement is an example consumer of Tollgate's events. It books each
// usage.recorded event once, as a line of JSON in a file.
//
//	WEBHOOK_SECRET=whsec_... go run ./examples/settlement -listen 127.0.0.1:9090 -books books.jsonl
//
// A real consumer would insert into a table with the event's ID as its unique key.
package main

import (
	"bytes"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"flag"
	"io"
	"log"
	"net/http"
	"os"
	"strconv"
	"strings"
	"sync"
	"time"
)

type event struct {
	ID      string `json:"id"`
	Type    string `json:"type"`
	Account string `json:"subject"`
	Data    struct {
		Cost int64 `json:"cost"`
		Free bool  `json:"free"`
	} `json:"data"`
}

type consumer struct {
	key []byte

	mu     sync.Mutex
	books  *os.File
	booked map[string]bool
}

func main() {
	listen := flag.String("listen", "127.0.0.1:9090", "where to listen")
	path := flag.String("books", "books.jsonl", "the file to book in")
	flag.Parse()
	key, err := base64.StdEncoding.DecodeString(strings.TrimPrefix(os.Getenv("WEBHOOK_SECRET"), "whsec_"))
	if err != nil || len(key) == 0 {
		log.Fatal("set WEBHOOK_SECRET to the sink's secret")
	}
	c := &consumer{key: key, booked: make(map[string]bool)}
	if err := c.open(*path); err != nil {
		log.Fatal(err)
	}
	server := &http.Server{Addr: *listen, Handler: c, ReadTimeout: 10 * time.Second}
	log.Fatal(server.ListenAndServe())
}

// open reads which events are booked. A line that a crash cut short was never
// acknowledged, so its event will come again.
func (c *consumer) open(path string) (err error) {
	c.books, err = os.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	text, err := io.ReadAll(c.books)
	if err != nil {
		return err
	}
	text = text[:bytes.LastIndexByte(text, '\n')+1]
	for line := range bytes.Lines(text) {
		var e event
		if err := json.Unmarshal(line, &e); err != nil {
			return err
		}
		c.booked[e.ID] = true
	}
	return c.books.Truncate(int64(len(text)))
}

func (c *consumer) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, 4<<20))
	if err != nil || !c.signed(r.Header, body) {
		// Not 400, which would make dead letters of good events while a secret is wrong.
		w.WriteHeader(http.StatusUnauthorized)
		return
	}
	var events []event
	if err := json.Unmarshal(body, &events); err != nil {
		w.WriteHeader(http.StatusBadRequest)
		return
	}
	if err := c.book(events); err != nil {
		log.Fatal(err) // a new start mends the file, and the events come again
	}
}

// signed checks a Standard Webhooks signature. That project has libraries for most languages.
func (c *consumer) signed(h http.Header, body []byte) bool {
	stamp, err := strconv.ParseInt(h.Get("Webhook-Timestamp"), 10, 64)
	if err != nil || time.Since(time.Unix(stamp, 0)).Abs() >= 5*time.Minute {
		return false
	}
	mac := hmac.New(sha256.New, c.key)
	mac.Write([]byte(h.Get("Webhook-Id") + "." + h.Get("Webhook-Timestamp") + "."))
	mac.Write(body)
	want := "v1," + base64.StdEncoding.EncodeToString(mac.Sum(nil))
	for signature := range strings.FieldsSeq(h.Get("Webhook-Signature")) {
		if hmac.Equal([]byte(signature), []byte(want)) {
			return true
		}
	}
	return false
}

// book returns once the events that are new are on disk.
func (c *consumer) book(events []event) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, e := range events {
		if e.Type != "tollgate.usage.recorded" || e.Data.Free || c.booked[e.ID] {
			continue
		}
		if err := json.NewEncoder(c.books).Encode(e); err != nil {
			return err
		}
		c.booked[e.ID] = true
	}
	return c.books.Sync()
}
