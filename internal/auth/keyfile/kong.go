package keyfile

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"regexp"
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
	return (strings.Contains(text, "keyauth_credentials") || strings.Contains(text, "_format_version")) && kongSign.MatchString(text)
}

// kongCredential keeps its values as they are written, since a key of digits is no number.
type kongCredential struct{ Key, TTL, Consumer yaml.Node }

type kongConfig struct {
	Consumers []struct {
		ID, Username string
		CustomID     string           `yaml:"custom_id"`
		Credentials  []kongCredential `yaml:"keyauth_credentials"`
	}
	Credentials []kongCredential `yaml:"keyauth_credentials"`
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
			return fmt.Errorf("%s: this is not a config of Kong's in YAML or JSON", cmp.Or(yamlLine.FindString(err.Error()), "line 1"))
		}
		if err := r.readKongConfig(&config); err != nil {
			return err
		}
	}
}

func (r *reader) readKongConfig(config *kongConfig) error {
	accounts := make(map[string]string)
	for _, consumer := range config.Consumers {
		account := cmp.Or(consumer.Username, consumer.CustomID, consumer.ID)
		accounts[consumer.ID] = account
		for _, c := range consumer.Credentials {
			if err := r.takeKong(&c, account, consumer.CustomID); err != nil {
				return err
			}
		}
	}
	// A credential that stands apart names its consumer by username or ID.
	delete(accounts, "")
	for _, c := range config.Credentials {
		var named struct{ ID, Username string }
		_ = c.Consumer.Decode(&named) // fails for a plain name
		name := cmp.Or(scalar(&c.Consumer), named.Username, named.ID)
		if err := r.takeKong(&c, cmp.Or(accounts[name], name), ""); err != nil {
			return err
		}
	}
	return nil
}

func (r *reader) takeKong(c *kongCredential, account, customID string) error {
	names := []string{"key", "consumer", "ttl", "custom_id"}
	return r.take(max(c.Key.Line, 1), names, []string{scalar(&c.Key), account, scalar(&c.TTL), customID})
}

func scalar(n *yaml.Node) string {
	if n.Kind != yaml.ScalarNode || n.ShortTag() == "!!null" {
		return ""
	}
	return n.Value
}
