package cli

import (
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/caddy-tollgate/tollgate/internal/ops"
)

var keys = table[ops.Key]{
	[]string{
		"ID", "ACCOUNT", "NAME", "TYPE", "ENVIRONMENT", "SCOPES", "ROLE", "LIMITS",
		"STATUS", "EXPIRES", "LAST USED", "QUOTA", "ALLOWED FROM",
	},
	func(k ops.Key) []string {
		var limits []string
		for _, l := range k.Limits {
			limits = append(limits, formatLimit(l))
		}
		var quota string
		if k.Quota != nil {
			quota = formatInt(k.Quota.Amount) + "/" + k.Quota.Per
		}
		if k.Source == "config" {
			k.Status += " (config)"
		}
		return []string{
			k.ID, k.Account, k.Name, k.Type, k.Environment, strings.Join(k.Scopes, ","), k.Role,
			strings.Join(limits, ","), k.Status, formatTime(k.ExpiresAt), formatTime(k.LastUsedAt), quota,
			strings.Join(append(k.AllowedIPs, k.AllowedOrigins...), ","),
		}
	},
}

var newKeys = table[ops.Key]{
	[]string{"ID", "ACCOUNT", "SECRET (shown only now)"},
	func(k ops.Key) []string { return []string{k.ID, k.Account, k.Secret} },
}

func formatLimit(l ops.Limit) string { return fmt.Sprintf("%d/%s", l.Requests, l.Window) }

// checkKeyID keeps a secret out of the request's URI, which Caddy logs.
func checkKeyID(id string) error {
	if !strings.HasPrefix(id, "key_") {
		return errors.New("give the key's ID, which starts with key_, and not the key itself; " +
			`"keys list" shows the IDs`)
	}
	return nil
}

// onKey checks a command's argument, which is a key's ID, before the command's action.
func onKey(run action) action {
	return func(cmd *cobra.Command, args []string) error {
		if err := checkKeyID(args[0]); err != nil {
			return err
		}
		return run(cmd, args)
	}
}

func (c *client) keyCommands() *cobra.Command {
	var change ops.KeyChange
	create := keyFlags(&change, command("create", "Makes a key, and its account if that is new",
		"keys create --account acme --scopes payments --limit 100/1m",
		func(cmd *cobra.Command, _ []string) error {
			if change.Account == nil {
				return errors.New("give the key's account with --account")
			}
			return newKeys.showCreating(cmd, c, *change.Account, ops.CreateKeyInput{Key: change})
		}))
	textFlag(create, &change.Account, "account", "The account that the key belongs to (required)")
	textFlag(create, &change.Type, "type", "secret (the default) or publishable")
	textFlag(create, &change.Environment, "environment", "live (the default) or sandbox")

	filter := ops.ListKeysInput{Paging: longPages}
	list := command("list", "Lists keys", "keys list --account acme", c.operation(keys.list, &filter))
	textFlag(list, &filter.Account, "account", "List only this account's keys")

	var rotation ops.RotateKeyInput
	rotate := command("rotate <key-id>", "Makes a key's successor, and sets the key to expire",
		"keys rotate key_0123456789abcdef0123 --overlap 24h",
		onKey(c.operation(newKeys.show, &rotation)))
	rotate.Flags().Var(parsedInto("duration", &rotation.Rotation.Overlap, ops.ParseDuration),
		"overlap", "How long the old key goes on working (default: it stops now)")

	var update ops.UpdateKeyInput
	return group("keys", "Makes, lists, changes and revokes API keys", create, list, rotate, c.importKeysCommand(),
		command("get <key-id>", "Shows a key", "keys get key_0123456789abcdef0123",
			onKey(c.operation(keys.show, &ops.GetKeyInput{}))),
		keyFlags(&update.Change, command("update <key-id>", "Changes what is given of a key",
			"keys update key_0123456789abcdef0123 --limit 10/1s --limit 1000/1h",
			onKey(c.operation(keys.show, &update)))),
		command("revoke <key-id>", "Revokes a key, for good", "keys revoke key_0123456789abcdef0123",
			onKey(c.operation(keys.show, &ops.RevokeKeyInput{}))),
	)
}

func keyFlags(change *ops.KeyChange, cmd *cobra.Command) *cobra.Command {
	textFlag(cmd, &change.Name, "name", "A name for people to read")
	textFlag(cmd, &change.Role, "role", "The key's role")
	scopesFlag(cmd, &change.Scopes)
	listFlag(cmd, &change.AllowedIPs, "allowed-ips", "The addresses and ranges that the key can be used from")
	listFlag(cmd, &change.AllowedOrigins, "allowed-origins",
		"The sites that a publishable key can be used on, such as https://*.example.com")
	metadataFlag(cmd, &change.Metadata)
	addLimit := func(text string) ([]ops.Limit, error) {
		limit, err := ops.ParseLimit(text)
		return append(change.Limits.Value, limit), err
	}
	cmd.Flags().Var(nullable("n/window", &change.Limits, "none", addLimit),
		"limit", "A rate limit such as 100/1m, repeated for more; or none")
	cmd.Flags().Var(nullable("n/period", &change.Quota, "none", ops.ParseKeyQuota),
		"quota", "The most that the key may spend of its account's funds, such as 500/day; or none")
	cmd.Flags().Var(nullable("time", &change.ExpiresAt, "never", ops.ParseTime),
		"expires-at", "When the key expires: a date, an RFC 3339 time, or never")
	return cmd
}

func scopesFlag(cmd *cobra.Command, dst **[]string) {
	cmd.Flags().Var(parsed{"list", func(text string) error {
		if *dst == nil {
			*dst = &[]string{}
		}
		**dst = append(**dst, splitList(text)...)
		return nil
	}}, "scopes", `Scopes, separated by commas; "" for none`)
}
