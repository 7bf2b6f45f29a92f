package keyfile

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"
)

// maxKongBytes bounds a file that is parsed whole, into many times its size.
const maxKongBytes = 64 << 20

var (
	kongSign = regexp.MustCompile(`(?m)(^|")(_format_version|consumers|keyauth_credentials)"?\s*:`)
	yamlLine = regexp.MustCompile(`line \d+`)
)

// isKongConfig reports whether text is a declarative config, in YAML or JSON, as decK dumps it.
func isKongConfig(text string) bool {
	mayBe := strings.Contains(text, "keyauth_credentials") || strings.Contains(text, "_format_version")
	return mayBe && kongSign.MatchString(text)
}

// kongCredential keeps its values as they are written, since a key of digits is no number.
type kongCredential struct{ Key, TTL, Consumer yaml.Node }

type kongPlugin struct {
	Name                     string
	Enabled                  *bool
	Consumer, Route, Service yaml.Node
}

// stopsAll reports whether the plugin is Kong's way to disable a consumer.
func (p *kongPlugin) stopsAll() bool {
	return p.Name == "request-termination" && *cmp.Or(p.Enabled, new(true)) &&
		nameIn(&p.Route)+nameIn(&p.Service) == ""
}

type kongConfig struct {
	Consumers []struct {
		ID, Username string
		CustomID     string           `yaml:"custom_id"`
		Credentials  []kongCredential `yaml:"keyauth_credentials"`
		Plugins      []kongPlugin
	}
	Credentials []kongCredential `yaml:"keyauth_credentials"`
	Plugins     []kongPlugin
}

func (r *reader) readKong(text string) error {
	if len(text) > maxKongBytes {
		return errors.New("a config of Kong's can have up to 64 MiB: split its consumers between files")
	}
	for documents := yaml.NewDecoder(strings.NewReader(text)); ; {
		var config kongConfig
		switch err := documents.Decode(&config); {
		case errors.Is(err, io.EOF):
			return nil
		case err != nil: // whose text can quote a key
			line := cmp.Or(yamlLine.FindString(err.Error()), "line 1")
			return fmt.Errorf("%s: this is not a config of Kong's in YAML or JSON", line)
		}
		if err := r.readKongConfig(&config); err != nil {
			return err
		}
	}
}

func (r *reader) readKongConfig(config *kongConfig) error {
	// What stands apart from a consumer names it by its username or its ID.
	accounts, stopped := make(map[string]string), make(map[string]bool)
	accountIn := func(n *yaml.Node) string { return cmp.Or(accounts[nameIn(n)], nameIn(n)) }
	for _, consumer := range config.Consumers {
		account := cmp.Or(consumer.Username, consumer.CustomID, consumer.ID)
		accounts[cmp.Or(consumer.ID, account)] = account
		stopped[account] = slices.ContainsFunc(consumer.Plugins, func(p kongPlugin) bool { return p.stopsAll() })
	}
	for _, p := range config.Plugins {
		if p.stopsAll() {
			stopped[accountIn(&p.Consumer)] = true
		}
	}
	take := func(c *kongCredential, account, customID string) error {
		names := []string{"key", "consumer", "ttl", "disabled", "custom_id"}
		cells := []string{scalar(&c.Key), account, scalar(&c.TTL), strconv.FormatBool(stopped[account]), customID}
		return r.take(max(c.Key.Line, 1), names, cells)
	}
	for _, consumer := range config.Consumers {
		for _, c := range consumer.Credentials {
			account := cmp.Or(consumer.Username, consumer.CustomID, consumer.ID)
			if err := take(&c, account, consumer.CustomID); err != nil {
				return err
			}
		}
	}
	for _, c := range config.Credentials {
		if err := take(&c, accountIn(&c.Consumer), ""); err != nil {
			return err
		}
	}
	return nil
}

// nameIn reads a reference, which is a name or an object with one.
func nameIn(n *yaml.Node) string {
	var named struct{ ID, Username, Name string }
	_ = n.Decode(&named) // fails for a plain name
	return cmp.Or(scalar(n), named.Username, named.Name, named.ID)
}

func scalar(n *yaml.Node) string {
	if n.Kind != yaml.ScalarNode || n.ShortTag() == "!!null" {
		return ""
	}
	return n.Value
}
