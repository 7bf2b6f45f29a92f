package cli

import (
	"errors"
	"fmt"
	"maps"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"github.com/spf13/cobra"

	"github.com/caddy-tollgate/tollgate/internal/abuse"
	"github.com/caddy-tollgate/tollgate/internal/adminapi"
)

var blocks = table[adminapi.Block]{
	[]string{"ID", "KIND", "VALUE", "SOFT", "EXPIRES"},
	func(b adminapi.Block) []string {
		return []string{b.ID, b.Kind, b.Value, formatBool(b.Soft), formatTime(b.ExpiresAt)}
	},
}

var additions = table[adminapi.Added]{[]string{"ADDED"}, func(a adminapi.Added) []string { return []string{strconv.Itoa(a.Added)} }}

func (c *client) blockCommands() *cobra.Command {
	var block adminapi.NewBlock
	withFlags := func(cmd *cobra.Command) *cobra.Command {
		cmd.Flags().StringVar(&block.Kind, "kind", "ip", "ip, agent or user")
		ttlFlag(cmd, &block.TTL, "How long it lasts (default: until it is deleted)")
		return cmd
	}
	return group("blocks", "Lists, adds and lifts blocks",
		command("list", "Lists the blocks, soft ones too", "blocks list",
			func(cmd *cobra.Command, _ []string) error { return blocks.list(cmd, c, route("blocks"), nil) }),
		withFlags(command("add <value>", "Blocks an address or range, an agent or a user", "blocks add 203.0.113.0/24 --ttl 7d",
			func(cmd *cobra.Command, args []string) error {
				block.Value = args[0]
				return blocks.show(cmd, c, http.MethodPost, route("blocks"), block)
			})),
		withFlags(command("import [file]", "Blocks each line of a file, or of standard input", "blocks import drop.txt --ttl 2d",
			func(cmd *cobra.Command, args []string) error { return c.importBlocks(cmd, fileArg(args), block) })),
		command("delete <block-id>", "Lifts a block", "blocks delete blk_aXA6MjAzLjAuMTEzLjc", c.deleteOne("blocks")),
	)
}

func (c *client) importBlocks(cmd *cobra.Command, file string, block adminapi.NewBlock) error {
	text, err := readText(cmd, file)
	if err != nil {
		return err
	}
	values, err := parseBlocklist(text, abuse.Kind(block.Kind))
	if err != nil {
		return fmt.Errorf("%w; nothing was imported", err)
	}
	var total adminapi.Added
	meter := newMeter(cmd, "Importing")
	for block.Values = range slices.Chunk(values, adminapi.MaxBlockValues) {
		if _, err := c.call(http.MethodPost, route("blocks"), block); err != nil {
			return fmt.Errorf("after %d blocks: %w", total.Added, err)
		}
		total.Added += len(block.Values)
		meter.show(total.Added, len(values))
	}
	meter.clear()
	return additions.printValue(cmd, c, total)
}

var (
	// Feeds start comments in several ways. An agent may hold a ; or // itself, but not after a space.
	comment = regexp.MustCompile(`(^|\s)(#|;|//).*`)
	// restOfRange is what, after an address, makes it more than one.
	restOfRange = regexp.MustCompile(`^(\p{Pd}|/|to$)`)
)

// parseBlocklist reads one value a line.
func parseBlocklist(text string, kind abuse.Kind) (values []string, err error) {
	for i, line := range strings.Split(text, "\n") {
		if strings.ContainsAny(line, "#;/") {
			line = comment.ReplaceAllString(line, "")
		}
		if line = strings.Trim(strings.TrimSpace(line), `"`); kind == abuse.IP {
			columns := append(strings.FieldsFunc(line, func(r rune) bool { return unicode.IsSpace(r) || strings.ContainsRune(`;,#"`, r) }), "", "")
			if _, err := abuse.ParseRange(columns[1]); err == nil || restOfRange.MatchString(columns[1]) {
				return nil, fmt.Errorf("line %d has more than one address: write a range as CIDR, with no space, and one value on each line", i+1)
			}
			line = columns[0]
		}
		if line == "" {
			continue
		}
		target, err := abuse.NewTarget(kind, line)
		if err != nil {
			return nil, fmt.Errorf("line %d: %w (--kind says what the file lists)", i+1, err)
		}
		values = append(values, target.Value)
	}
	if len(values) == 0 {
		return nil, errors.New("the file lists nothing")
	}
	slices.Sort(values) // which the embedded store takes fastest
	return slices.Compact(values), nil
}

var shadowEvents = table[abuse.ShadowEvent]{
	[]string{"TIME", "RULE", "ACTION", "ACCOUNT", "IP", "METHOD", "PATH", "REQUEST ID"},
	func(e abuse.ShadowEvent) []string {
		return []string{formatTime(&e.Time), e.Rule, e.Action, e.Account, e.IP, e.Method, e.Path, e.RequestID}
	},
}

func shadowRows(s adminapi.Shadow) [][]string {
	rows := [][]string{{"SHADOW MODE", formatBool(s.Enabled)}, {"RULE", "LAST 24 HOURS"}}
	for _, rule := range slices.Sorted(maps.Keys(s.Counts)) {
		rows = append(rows, []string{rule, formatInt(s.Counts[rule])})
	}
	return rows
}

func (c *client) shadowCommands() *cobra.Command {
	send := func(method string, body any) func(*cobra.Command, []string) error {
		return func(cmd *cobra.Command, _ []string) error {
			return showRows(cmd, c, method, route("shadow"), body, shadowRows)
		}
	}
	return group("shadow", "Switches shadow mode, and shows what it has let through",
		command("status", "Shows the switch, and counts by rule", "shadow status", send(http.MethodGet, nil)),
		command("on", "Makes the guards and limits only record what they would do", "shadow on", send(http.MethodPut, adminapi.ShadowChange{Enabled: new(true)})),
		command("off", "Makes them act again", "shadow off", send(http.MethodPut, adminapi.ShadowChange{Enabled: new(false)})),
		command("events", "Lists the latest requests that it let through", "shadow events",
			func(cmd *cobra.Command, _ []string) error {
				return shadowEvents.list(cmd, c, route("shadow", "events"), nil)
			}),
	)
}
