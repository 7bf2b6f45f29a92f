package cli

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/caddy-tollgate/tollgate/internal/background"
	"github.com/caddy-tollgate/tollgate/internal/front/api"
)

// meter shows on standard error how far a long job has come: in one line on a
// terminal, and elsewhere in a line now and then. A short job shows nothing.
type meter struct {
	out      io.Writer
	doing    string
	terminal bool
	every    time.Duration
	last     time.Time
	width    int
}

func newMeter(cmd *cobra.Command, doing string) *meter {
	m := &meter{out: cmd.ErrOrStderr(), doing: doing, every: 5 * time.Second, last: time.Now()}
	if info, err := os.Stderr.Stat(); err == nil && info.Mode()&os.ModeCharDevice != 0 {
		m.terminal, m.every = true, 250*time.Millisecond
	}
	return m
}

func (m *meter) show(done, total int) {
	if total == 0 || time.Since(m.last) < m.every {
		return
	}
	text := fmt.Sprintf("%s: %d of %d", m.doing, done, total)
	if m.last = time.Now(); m.terminal {
		m.width = max(m.width, len(text))
		fmt.Fprintf(m.out, "\r%-*s", m.width, text)
	} else {
		fmt.Fprintln(m.out, text)
	}
}

func (m *meter) clear() {
	if m.width > 0 {
		fmt.Fprintf(m.out, "\r%*s\r", m.width, "")
	}
}

// upload posts an import, which takes as long as it takes, and shows its progress.
func (c *client) upload(cmd *cobra.Command, path string, body io.Reader) (answer []byte, err error) {
	uploading, finished := context.WithCancel(context.Background())
	go func() {
		defer finished()
		answer, err = c.exchange(http.MethodPost, path, body)
	}()
	meter := newMeter(cmd, "Importing")
	defer meter.clear()
	background.Every(uploading, meter.every+meter.every/10, func() {
		var health api.Health
		if state, err := c.call(http.MethodGet, route("health"), nil); err == nil && json.Unmarshal(state, &health) == nil && health.Import != nil {
			meter.show(health.Import.Done, health.Import.Total)
		}
	})
	return answer, err
}
