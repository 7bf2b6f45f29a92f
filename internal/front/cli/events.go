package cli

import (
	"encoding/json"
	"net/http"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/caddy-tollgate/tollgate/internal/front/api"
)

var deadLetters = table[api.DeadLetter]{
	[]string{"SINK", "ID", "TYPE", "ACCOUNT", "TIME", "REASON"},
	func(d api.DeadLetter) []string {
		return []string{d.Sink, d.Event.ID, d.Event.Type, d.Event.Subject, formatTime(&d.Event.Time), d.Reason}
	},
}

var redrives = table[api.Redriven]{
	[]string{"REDRIVEN"},
	func(r api.Redriven) []string { return []string{strconv.Itoa(r.Redriven)} },
}

// showRows prints the answer to a call as the lines that rows makes of it.
func showRows[T any](cmd *cobra.Command, c *client, method, path string, body any, rows func(T) [][]string) error {
	answer, err := c.call(method, path, body)
	if err != nil {
		return err
	}
	if c.asJSON {
		return printJSON(cmd.OutOrStdout(), answer)
	}
	var v T
	if err := json.Unmarshal(answer, &v); err != nil {
		return err
	}
	return printLines(cmd.OutOrStdout(), rows(v))
}

func backlogRows(events api.Events) [][]string {
	rows := [][]string{{"SINK", "PENDING", "OLDEST", "DEAD"}}
	for _, s := range events.Sinks {
		rows = append(rows, []string{s.Name, formatInt(s.Pending), s.OldestAge.String(), formatInt(s.Dead)})
	}
	return rows
}

func (c *client) eventCommands() *cobra.Command {
	var choice api.Redrive
	redrive := command("redrive", "Sends dead letters again", "events redrive --sink webhook", func(cmd *cobra.Command, _ []string) error {
		return redrives.show(cmd, c, http.MethodPost, route("events", "redrive"), choice)
	})
	redrive.Flags().StringVar(&choice.Sink, "sink", "", "Only this sink's")
	redrive.Flags().StringVar(&choice.ID, "id", "", "Only the event with this ID")

	return group("events", "Shows the outbox, and redrives dead letters", redrive,
		command("status", "Shows each sink's backlog", "events status", func(cmd *cobra.Command, _ []string) error {
			return showRows(cmd, c, http.MethodGet, route("events"), nil, backlogRows)
		}),
		command("dead", "Lists the events that a sink has rejected for good", "events dead", func(cmd *cobra.Command, _ []string) error {
			return deadLetters.list(cmd, c, route("events", "dead"), nil)
		}),
	)
}
