package cli

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"

	"github.com/spf13/cobra"

	"github.com/caddy-tollgate/tollgate/internal/front/api"
)

var keys = table[api.Key]{
	[]string{"ID", "ACCOUNT", "NAME", "TYPE", "ENVIRONMENT", "SCOPES", "ROLE", "LIMITS", "STATUS", "EXPIRES", "LAST USED", "QUOTA", "ALLOWED FROM"},
	func(k api.Key) []string {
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
			k.ID, k.Account, k.Name, k.Type, k.Environment, strings.Join(k.Scopes, ","), k.Role, strings.Join(limits, ","),
			k.Status, formatTime(k.ExpiresAt), formatTime(k.LastUsedAt), quota, strings.Join(append(k.AllowedIPs, k.AllowedOrigins...), ","),
		}
	},
}

var newKeys = table[api.Key]{
	[]string{"ID", "ACCOUNT", "SECRET (shown only now)"},
	func(k api.Key) []string { return []string{k.ID, k.Account, k.Secret} },
}

func formatLimit(l api.Limit) string { return fmt.Sprintf("%d/%s", l.Requests, l.Window) }

// checkKeyID keeps a secret out of the request's URI, which Caddy logs.
func checkKeyID(id string) error {
	if !strings.HasPrefix(id, "key_") {
		return errors.New(`give the key's ID, which starts with key_, and not the key itself; "keys list" shows the IDs`)
	}
	return nil
}

func (c *client) keyCommands() *cobra.Command {
	onKey := func(t table[api.Key], method string, body any, action ...string) func(*cobra.Command, []string) error {
		return func(cmd *cobra.Command, args []string) error {
			if err := checkKeyID(args[0]); err != nil {
				return err
			}
			return t.show(cmd, c, method, route("keys", args[0])+route(action...), body)
		}
	}

	var change api.KeyChange
	create := keyFlags(&change, command("create", "Makes a key, and its account if that is new",
		"keys create --account acme --scopes payments --limit 100/1m",
		func(cmd *cobra.Command, _ []string) error {
			if change.Account == nil {
				return errors.New("give the key's account with --account")
			}
			return c.mayCreate(cmd, *change.Account, func() error { return newKeys.show(cmd, c, http.MethodPost, route("keys"), change) })
		}))
	textFlag(create, &change.Account, "account", "The account that the key belongs to (required)")
	textFlag(create, &change.Type, "type", "secret (the default) or publishable")
	textFlag(create, &change.Environment, "environment", "live (the default) or sandbox")

	var account *string
	list := command("list", "Lists keys", "keys list --account acme", func(cmd *cobra.Command, _ []string) error {
		return keys.list(cmd, c, route("keys"), given(map[string]*string{"account": account}))
	})
	textFlag(list, &account, "account", "List only this account's keys")

	var rotation api.Rotation
	rotate := command("rotate <key-id>", "Makes a key's successor, and sets the key to expire",
		"keys rotate key_0123456789abcdef0123 --overlap 24h", onKey(newKeys, http.MethodPost, &rotation, "rotate"))
	durationFlag(rotate, &rotation.Overlap, "overlap", "How long the old key goes on working (default: it stops now)")

	return group("keys", "Makes, lists, changes and revokes API keys", create, list, rotate, c.importKeysCommand(),
		command("get <key-id>", "Shows a key", "keys get key_0123456789abcdef0123", onKey(keys, http.MethodGet, nil)),
		keyFlags(&change, command("update <key-id>", "Changes what is given of a key",
			"keys update key_0123456789abcdef0123 --limit 10/1s --limit 1000/1h", onKey(keys, http.MethodPatch, &change))),
		command("revoke <key-id>", "Revokes a key, for good", "keys revoke key_0123456789abcdef0123", onKey(keys, http.MethodDelete, nil)),
	)
}

func keyFlags(change *api.KeyChange, cmd *cobra.Command) *cobra.Command {
	textFlag(cmd, &change.Name, "name", "A name for people to read")
	textFlag(cmd, &change.Role, "role", "The key's role")
	scopesFlag(cmd, &change.Scopes)
	listFlag(cmd, &change.AllowedIPs, "allowed-ips", "The addresses and ranges that the key can be used from")
	listFlag(cmd, &change.AllowedOrigins, "allowed-origins", "The sites that a publishable key can be used on, such as https://*.example.com")
	metadataFlag(cmd, &change.Metadata)
	cmd.Flags().Var(parsed{"n/period", func(text string) error {
		if change.Quota.Set = true; text == "none" {
			return nil
		}
		var err error
		change.Quota.Value, err = api.ParseKeyQuota(text)
		return err
	}}, "quota", "The most that the key may spend of its account's funds, such as 500/day; or none")
	cmd.Flags().Var(parsed{"n/window", func(text string) error {
		if change.Limits.Set = true; text == "none" {
			return nil
		}
		l, err := api.ParseLimit(text)
		change.Limits.Value = append(change.Limits.Value, l)
		return err
	}}, "limit", "A rate limit such as 100/1m, repeated for more; or none")
	cmd.Flags().Var(parsed{"time", func(text string) (err error) {
		if change.ExpiresAt.Set = true; text != "never" {
			change.ExpiresAt.Value, err = api.ParseTime(text)
		}
		return err
	}}, "expires-at", "When the key expires: a date, an RFC 3339 time, or never")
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

// given returns the query parameters whose flags were used.
func given(flags map[string]*string) url.Values {
	query := make(url.Values)
	for name, value := range flags {
		if value != nil {
			query.Set(name, *value)
		}
	}
	return query
}
