package cli

import (
	"errors"

	"github.com/spf13/cobra"

	"github.com/caddy-tollgate/tollgate/internal/ops"
)

var windows = table[ops.Window]{
	[]string{"NAME", "BY", "ENVIRONMENT", "LIMIT", "REMAINING", "RESET"},
	func(w ops.Window) []string {
		if w.Publishable {
			w.By += ":publishable"
		}
		return []string{
			w.Name, w.By, w.Environment, formatLimit(w.Limit), formatInt(w.Remaining), formatTime(w.ResetAt),
		}
	},
}

func (c *client) limitCommands() *cobra.Command {
	return group("limits", "Shows and resets a caller's rate limits",
		c.limitCommand("get", "Shows a caller's windows, and what is left of them",
			func(caller ops.CallerFilter) any { return ops.GetLimitsInput{CallerFilter: caller} }),
		c.limitCommand("reset", "Empties a caller's windows",
			func(caller ops.CallerFilter) any { return ops.ResetLimitsInput{CallerFilter: caller} }),
	)
}

func (c *client) limitCommand(name, short string, inputFor func(ops.CallerFilter) any) *cobra.Command {
	var caller ops.CallerFilter
	cmd := command(name, short, "limits "+name+" --account acme", func(cmd *cobra.Command, _ []string) error {
		if !caller.IsSingle() {
			return errors.New("give one of --key, --account and --ip")
		}
		if caller.Key != nil {
			if err := checkKeyID(*caller.Key); err != nil {
				return err
			}
		}
		return windows.list(cmd, c, inputFor(caller))
	})
	textFlag(cmd, &caller.Key, "key", "A key's ID: its own windows, and those that it shares with its account")
	textFlag(cmd, &caller.Account, "account", "An account: the windows that its keys share")
	textFlag(cmd, &caller.IP, "ip", "An address: the windows that count by address")
	return cmd
}
