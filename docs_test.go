package tollgate_test

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

// filesLike returns the text of each file that matches a pattern, by name.
func filesLike(t *testing.T, patterns ...string) map[string]string {
	t.Helper()
	files := make(map[string]string)
	for _, pattern := range patterns {
		names, err := filepath.Glob(pattern)
		rig.Equal(t, pattern+" matches", err == nil && len(names) > 0, true)
		for _, name := range names {
			text, err := os.ReadFile(name)
			rig.Must(t, err)
			files[name] = string(text)
		}
	}
	return files
}

// whole puts a part of a Caddyfile where it belongs. It returns "" for a syntax.
func whole(text string) string {
	switch first := strings.Fields(text)[0]; {
	case regexp.MustCompile(`<\w+>`).MatchString(text):
		return ""
	case first == "{" || strings.Contains(first, "."):
		return text
	case first == "plan" || first == "events":
		return "{\ntollgate {\n" + text + "}\n}\n"
	case first == "log" || first == "servers" || first == "metrics":
		return "{\n" + text + "}\n"
	default:
		return "example.com {\n" + text + "}\n"
	}
}

func TestEveryCaddyfileInTheExamplesAndDocsLoads(t *testing.T) {
	t.Parallel()
	configs := filesLike(t, "examples/*Caddyfile")
	for name, page := range filesLike(t, "*.md", "docs/*.md") {
		for i, block := range regexp.MustCompile("(?s)```caddyfile\n(.*?)```").FindAllStringSubmatch(page, -1) {
			if config := whole(block[1]); config != "" {
				configs[fmt.Sprint(name, "#", i+1)] = config
			}
		}
	}
	for name, config := range configs {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := rig.NewCaddy(t, nil, rig.Config{})
			for _, use := range regexp.MustCompile(`\{env\.(\w+)}`).FindAllStringSubmatch(config, -1) {
				value := "whsec_MDEyMzQ1Njc4OWFiY2RlZjAxMjM0NTY3"
				switch use[1] {
				case "REDIS_URL":
					value = "redis://" + c.Addr
				case "STRIPE_API_KEY":
					value = "rk_test_1"
				}
				c.Env = append(c.Env, use[1]+"="+value)
			}
			_, err := c.Pipe(config, "validate", "--adapter", "caddyfile", "--config", "-")
			if strings.Contains(config, "events kafka") {
				rig.Fails(t, err, "built without the Kafka sink")
			} else {
				rig.Must(t, err)
			}
		})
	}
}

func TestLinksInTheDocsLeadSomewhere(t *testing.T) {
	t.Parallel()
	pages := filesLike(t, "*.md", "docs/*.md")
	for name, page := range pages {
		for _, link := range regexp.MustCompile(`]\(([^):#]*)#?([^):]*)\)`).FindAllStringSubmatch(page, -1) {
			target := name
			if link[1] != "" {
				target = filepath.Join(filepath.Dir(name), link[1])
			}
			heading := regexp.MustCompile(`(?mi)^#+ ` + strings.ReplaceAll(link[2], "-", `\W+`) + `$`)
			if _, err := os.Stat(target); err != nil || link[2] != "" && !heading.MatchString(pages[target]) {
				t.Errorf("%s: %s leads nowhere", name, link[0])
			}
		}
	}
}
