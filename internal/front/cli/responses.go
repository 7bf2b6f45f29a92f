package cli

import (
	"fmt"
	"strings"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/caddy-tollgate/tollgate/internal/ops"
)

var droppedResponses = table[ops.ResponsesDropped]{
	[]string{"ACCOUNT", "DROPPED", "FREED"},
	func(d ops.ResponsesDropped) []string {
		return []string{d.Account, formatInt(d.Dropped), formatSize(d.FreedBytes)}
	},
}

func (c *client) dropResponsesCommand() *cobra.Command {
	return command("drop-responses <account>",
		"Drops the bodies of an account's stored responses; their idempotency keys stay taken",
		"accounts drop-responses acme", c.operation(droppedResponses.show, &ops.DropResponsesInput{}))
}

func formatSize(bytes int64) string { return humanize.Bytes(uint64(max(bytes, 0))) }

// noteHolders says whose stored responses take the most room, if anyone has any.
func noteHolders(cmd *cobra.Command, holders []ops.Holder) {
	var named []string
	for _, h := range holders {
		named = append(named, fmt.Sprintf("%q (%s)", h.Owner, formatSize(h.Bytes)))
	}
	if len(named) > 0 {
		note(cmd, "stored responses take the most room for "+strings.Join(named, ", "))
	}
}
