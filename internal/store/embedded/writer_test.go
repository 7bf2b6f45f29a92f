package embedded

import (
	"testing"

	"github.com/caddy-tollgate/tollgate/internal/testrig"
)

// A caller that is slow to wake finds both its job done and the writer closed.
func TestJobCommittedJustBeforeCloseIsNotCalledUnsent(t *testing.T) {
	t.Parallel()
	w, j := &writer{closed: make(chan struct{})}, &job{done: make(chan struct{})}
	close(w.closed)
	testrig.Fails(t, w.await(j, nil), "the store is closed")

	close(j.done)
	for range 100 { // select picks at random
		testrig.Must(t, w.await(j, nil))
	}
}
