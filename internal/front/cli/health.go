package cli

import (
	"encoding/json"
	"errors"
	"fmt"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/caddy-tollgate/tollgate/internal/front/inert"
	"github.com/caddy-tollgate/tollgate/internal/ops"
)

var healthTable = table[ops.Health]{
	[]string{"STATUS", "STORE", "UNSETTLED", "PENDING EVENTS", "OLDEST", "DEAD LETTERS"},
	func(h ops.Health) []string {
		row := []string{h.Status, h.Store, strconv.Itoa(h.Unsettled)}
		if h.Events == nil {
			return append(row, "", "", "")
		}
		return append(row, formatInt(h.Events.Pending), h.Events.OldestAge.String(), formatInt(h.Events.Dead))
	},
}

func (c *client) healthCommand() *cobra.Command {
	return command("health", "Tries the store, and fails if it is out or full", "health", c.showHealth)
}

func (c *client) showHealth(cmd *cobra.Command, _ []string) error {
	answer, err := call[json.RawMessage](c, ops.GetHealthInput{})
	if body, ok := errors.AsType[failure](err); ok {
		answer.json = body
	}
	var health ops.Health
	if json.Unmarshal(answer.json, &health) != nil || health.Store == "" {
		return errors.Join(errors.New("could not get the store's health"), err)
	}
	if err := healthTable.printOne(cmd, c, reply[ops.Health]{health, answer.json}); err != nil {
		return err
	}
	if !c.asJSON {
		if u := health.Unreported; u != nil && u.Reports > 0 {
			note(cmd, fmt.Sprintf("usage of %d waits for Stripe, and the oldest is %s old", u.Amount, u.OldestAge))
		}
		noteHolders(cmd, health.Room.Largest)
	}
	warnOfEach(cmd, health.Warnings)
	if health.Error != "" {
		return errors.New(inert.Text(health.Error))
	}
	return nil
}
