package cli

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/caddy-tollgate/tollgate/internal/abuse"
	"github.com/caddy-tollgate/tollgate/internal/abuse/feed"
	"github.com/caddy-tollgate/tollgate/internal/ops"
)

var blocks = table[ops.Block]{
	[]string{"ID", "KIND", "VALUE", "SOFT", "EXPIRES"},
	func(b ops.Block) []string {
		return []string{b.ID, b.Kind, b.Value, formatBool(b.Soft), formatTime(b.ExpiresAt)}
	},
}

var additions = table[ops.Added]{[]string{"ADDED"}, func(a ops.Added) []string { return numbers(a.Added) }}

func (c *client) blockCommands() *cobra.Command {
	var block ops.NewBlock
	withFlags := func(cmd *cobra.Command) *cobra.Command {
		cmd.Flags().StringVar(&block.Kind, "kind", "ip", "ip, agent or user")
		ttlFlag(cmd, &block.TTL, "How long it lasts (default: until it is deleted)")
		return cmd
	}
	var includePrivate bool
	importList := withFlags(command("import [file]", "Blocks what a file lists, or standard input",
		"blocks import drop.txt --ttl 2d", func(cmd *cobra.Command, args []string) error {
			return c.importBlocks(cmd, fileArg(args), block, includePrivate)
		}))
	importList.Flags().BoolVar(&includePrivate, "include-private", false,
		"Also block ranges that cover all of loopback or of a private block, such as 10.0.0.0/8")
	return group("blocks", "Lists, adds and lifts blocks", importList,
		command("list", "Lists the blocks, soft ones too", "blocks list",
			c.operation(blocks.list, &ops.ListBlocksInput{Paging: longPages})),
		withFlags(command("add <value>", "Blocks an address or range, an agent or a user",
			"blocks add 203.0.113.0/24 --ttl 7d", func(cmd *cobra.Command, args []string) error {
				block.Value = args[0]
				return blocks.show(cmd, c, ops.AddBlocksInput{NewBlock: block})
			})),
		command("delete <block-id>", "Lifts a block", "blocks delete blk_aXA6MjAzLjAuMTEzLjc",
			c.operation(deletions.show, &ops.LiftBlockInput{})),
	)
}

func (c *client) importBlocks(cmd *cobra.Command, file string, block ops.NewBlock, includePrivate bool) error {
	text, err := readText(cmd, file)
	if err != nil {
		return err
	}
	list, err := feed.Read(text, abuse.Kind(block.Kind))
	if err != nil {
		return fmt.Errorf("%w; nothing was imported", err)
	}
	values := list.Values
	if includePrivate {
		values, list.Private = append(values, list.Private...), nil
	}
	reportOnFeed(cmd, list)
	var total ops.Added
	progress := newProgressLine(cmd, "Importing")
	for block.Values = range slices.Chunk(values, ops.MaxBlockValues) {
		if _, err := call[ops.Added](c, ops.AddBlocksInput{NewBlock: block}); err != nil {
			return fmt.Errorf("after %d blocks: %w", total.Added, err)
		}
		total.Added += len(block.Values)
		progress.show(total.Added, len(values))
	}
	progress.clear()
	return additions.printValue(cmd, c, total)
}

// reportOnFeed says what a file lists that is not imported.
func reportOnFeed(cmd *cobra.Command, list feed.List) {
	named := list.Private[:min(len(list.Private), 10)]
	tellCount(cmd, warn, len(list.Private), "left out %d ranges that cover all of loopback or of a private block, "+
		"where your own load balancer may be (%s); --include-private imports them too", strings.Join(named, ", "))
	tellCount(cmd, warn, list.Exceptions,
		"lines that allow an address, and are not imported: %d; api_guard's allow_ip exempts one")
}

var shadowEvents = table[abuse.ShadowEvent]{
	[]string{"TIME", "RULE", "ACTION", "ACCOUNT", "IP", "METHOD", "PATH", "REQUEST ID"},
	func(e abuse.ShadowEvent) []string {
		return []string{formatTime(&e.Time), e.Rule, e.Action, e.Account, e.IP, e.Method, e.Path, e.RequestID}
	},
}

var shadowState layout[ops.Shadow] = func(s ops.Shadow) [][]string {
	rows := [][]string{{"SHADOW MODE", formatBool(s.Enabled)}, {"RULE", "LAST 24 HOURS"}}
	for _, rule := range slices.Sorted(maps.Keys(s.Counts)) {
		rows = append(rows, []string{rule, formatInt(s.Counts[rule])})
	}
	return rows
}

func (c *client) shadowCommands() *cobra.Command {
	return group("shadow", "Switches shadow mode, and shows what it has let through",
		command("status", "Shows the switch, and counts by rule", "shadow status",
			c.operation(shadowState.show, &ops.GetShadowInput{})),
		command("on", "Makes the guards and limits only record what they would do", "shadow on",
			c.operation(shadowState.show, &ops.SwitchShadowInput{ShadowChange: ops.ShadowChange{Enabled: new(true)}})),
		command("off", "Makes them act again", "shadow off",
			c.operation(shadowState.show, &ops.SwitchShadowInput{ShadowChange: ops.ShadowChange{Enabled: new(false)}})),
		command("events", "Lists the latest requests that it let through", "shadow events",
			c.operation(shadowEvents.list, &ops.ListShadowEventsInput{Paging: longPages})),
	)
}
