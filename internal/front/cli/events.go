package cli

import (
	"github.com/spf13/cobra"

	"github.com/caddy-tollgate/tollgate/internal/ops"
)

var deadLetters = table[ops.DeadLetter]{
	[]string{"SINK", "ID", "TYPE", "ACCOUNT", "TIME", "REASON"},
	func(d ops.DeadLetter) []string {
		return []string{d.Sink, d.Event.ID, d.Event.Type, d.Event.Subject, formatTime(&d.Event.Time), d.Reason}
	},
}

var redrives = table[ops.Redriven]{
	[]string{"REDRIVEN"},
	func(r ops.Redriven) []string { return numbers(r.Redriven) },
}

var backlogs layout[ops.Events] = func(events ops.Events) [][]string {
	rows := [][]string{{"SINK", "PENDING", "OLDEST", "DEAD"}}
	for _, s := range events.Sinks {
		rows = append(rows, []string{s.Name, formatInt(s.Pending), s.OldestAge.String(), formatInt(s.Dead)})
	}
	return rows
}

func (c *client) eventCommands() *cobra.Command {
	var input ops.RedriveEventsInput
	redrive := command("redrive", "Sends dead letters again", "events redrive --sink webhook",
		c.operation(redrives.show, &input))
	redrive.Flags().StringVar(&input.Sink, "sink", "", "Only this sink's")
	redrive.Flags().StringVar(&input.ID, "id", "", "Only the event with this ID")

	return group("events", "Shows the outbox, and redrives dead letters", redrive,
		command("status", "Shows each sink's backlog", "events status",
			c.operation(backlogs.show, &ops.GetEventsInput{})),
		command("dead", "Lists the events that a sink has rejected for good", "events dead",
			c.operation(deadLetters.list, &ops.ListDeadLettersInput{Paging: longPages})),
	)
}
