package cli

import (
	"errors"
	"net/http"

	"github.com/spf13/cobra"

	"github.com/caddy-tollgate/tollgate/internal/front/api"
)

var windows = table[api.Window]{
	[]string{"NAME", "BY", "ENVIRONMENT", "LIMIT", "REMAINING", "RESET"},
	func(w api.Window) []string {
		if w.Publishable {
			w.By += ":publishable"
		}
		return []string{w.Name, w.By, w.Environment, formatLimit(w.Limit), formatInt(w.Remaining), formatTime(w.ResetAt)}
	},
}

func (c *client) limitCommands() *cobra.Command {
	onCaller := func(name, short, method string) *cobra.Command {
		var key, account, ip *string
		cmd := command(name, short, "limits "+name+" --account acme", func(cmd *cobra.Command, _ []string) error {
			query := given(map[string]*string{"key": key, "account": account, "ip": ip})
			if len(query) != 1 {
				return errors.New("give one of --key, --account and --ip")
			}
			if key != nil {
				if err := checkKeyID(*key); err != nil {
					return err
				}
			}
			return windows.showAll(cmd, c, method, route("limits"), query)
		})
		textFlag(cmd, &key, "key", "A key's ID: its own windows, and those that it shares with its account")
		textFlag(cmd, &account, "account", "An account: the windows that its keys share")
		textFlag(cmd, &ip, "ip", "An address: the windows that count by address")
		return cmd
	}
	return group("limits", "Shows and resets a caller's rate limits",
		onCaller("get", "Shows a caller's windows, and what is left of them", http.MethodGet),
		onCaller("reset", "Empties a caller's windows", http.MethodDelete),
	)
}
