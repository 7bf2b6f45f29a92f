package cli

import (
	"context"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/caddy-tollgate/tollgate/internal/background"
	"github.com/caddy-tollgate/tollgate/internal/ops"
)

// progressLine shows on standard error how far a long job has come: in one line on a
// terminal, and elsewhere in a line now and then. A short job shows nothing.
type progressLine struct {
	out      io.Writer
	doing    string
	terminal bool
	every    time.Duration
	last     time.Time
	width    int
}

func newProgressLine(cmd *cobra.Command, doing string) *progressLine {
	p := &progressLine{out: cmd.ErrOrStderr(), doing: doing, every: 5 * time.Second, last: time.Now()}
	if info, err := os.Stderr.Stat(); err == nil && info.Mode()&os.ModeCharDevice != 0 {
		p.terminal, p.every = true, 250*time.Millisecond
	}
	return p
}

func (p *progressLine) show(done, total int) {
	if total == 0 || time.Since(p.last) < p.every {
		return
	}
	text := fmt.Sprintf("%s: %d of %d", p.doing, done, total)
	p.last = time.Now()
	if p.terminal {
		p.width = max(p.width, len(text))
		fmt.Fprintf(p.out, "\r%-*s", p.width, text)
	} else {
		fmt.Fprintln(p.out, text)
	}
}

func (p *progressLine) clear() {
	if p.width > 0 {
		fmt.Fprintf(p.out, "\r%*s\r", p.width, "")
	}
}

// upload calls an import, which takes as long as it takes, and shows its progress.
func upload[T any](cmd *cobra.Command, c *client, input any) (answer reply[T], err error) {
	uploading, finished := context.WithCancel(context.Background())
	go func() {
		defer finished()
		answer, err = exchange[T](c, input, "")
	}()
	progress := newProgressLine(cmd, "Importing")
	defer progress.clear()
	background.Every(uploading, progress.every+progress.every/10, func() {
		if health, err := call[ops.Health](c, ops.GetHealthInput{}); err == nil && health.value.Import != nil {
			progress.show(health.value.Import.Done, health.value.Import.Total)
		}
	})
	return answer, err
}
