// Package coding undoes the content codings of HTTP.
package coding

import (
	"compress/gzip"
	"compress/zlib"
	"fmt"
	"io"
	"iter"
	"net/http"
	"slices"
	"strings"

	"github.com/andybalholm/brotli"
	"github.com/klauspost/compress/zstd"
)

// maxZstdWindow is the most that RFC 9659 lets a response ask of a decoder.
const maxZstdWindow = 8 << 20

// Of returns the coding of a body, or "" if it has none.
func Of(h http.Header) string {
	if name := strings.ToLower(strings.Join(h["Content-Encoding"], ",")); name != "identity" {
		return name
	}
	return ""
}

// Known reports whether NewReader can undo a coding.
func Known(name string) bool {
	return slices.Contains([]string{"gzip", "x-gzip", "deflate", "br", "zstd"}, name)
}

// NewReader returns the decoded form of r.
func NewReader(name string, r io.Reader) (io.ReadCloser, error) {
	switch name {
	case "gzip", "x-gzip":
		return gzip.NewReader(r)
	case "deflate":
		return zlib.NewReader(r)
	case "br":
		return io.NopCloser(brotli.NewReader(r)), nil
	case "zstd":
		dec, err := zstd.NewReader(r, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(maxZstdWindow))
		if err != nil {
			return nil, err
		}
		return dec.IOReadCloser(), nil
	default:
		return nil, fmt.Errorf("the content coding %q is not known", name)
	}
}

// Forget removes the headers that describe a body's bytes, which are about to change.
func Forget(h http.Header) {
	names := []string{"Content-Encoding", "Content-Length", "Content-Digest", "Repr-Digest", "Digest", "Content-Md5"}
	for _, name := range names {
		delete(h, name)
	}
	if etag := h.Get("Etag"); strings.HasPrefix(etag, `"`) {
		h.Set("Etag", "W/"+etag)
	}
}

// Decoder decodes a body that it is given a part at a time. Close it after use.
type Decoder struct {
	input []byte
	ended bool
	// next runs the decoding, as a coroutine, until it has some output. It returns nil if it needs more input.
	next func() ([]byte, bool)
	stop func()
}

type readerFunc func([]byte) (int, error)

func (f readerFunc) Read(p []byte) (int, error) { return f(p) }

// NewDecoder returns a decoder for a coding.
func NewDecoder(name string) *Decoder {
	d := new(Decoder)
	d.next, d.stop = iter.Pull(func(yield func([]byte) bool) { d.run(name, yield) })
	return d
}

// run is the coroutine. It yields each piece of output, and nil whenever it has used up its input.
func (d *Decoder) run(name string, yield func([]byte) bool) {
	input := readerFunc(func(p []byte) (int, error) {
		for len(d.input) == 0 {
			if d.ended || !yield(nil) {
				return 0, io.EOF
			}
		}
		n := copy(p, d.input)
		d.input = d.input[n:]
		return n, nil
	})
	r, err := NewReader(name, input)
	if err != nil {
		return
	}
	defer r.Close()
	out := make([]byte, 16<<10)
	for {
		n, err := r.Read(out)
		if n > 0 && !yield(out[:n]) {
			return
		}
		if err != nil {
			return
		}
	}
}

// Decode gives all the output that follows from one more part. After damage it gives nothing.
func (d *Decoder) Decode(part []byte, each func([]byte)) {
	d.input = part
	for out, _ := d.next(); out != nil; out, _ = d.next() {
		each(out)
	}
	d.input = nil
}

// Close gives what is left of the output.
func (d *Decoder) Close(each func([]byte)) {
	defer d.stop()
	d.ended = true
	d.Decode(nil, each)
}
