package tollgate_test

import (
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig"
	caddycmd "github.com/caddyserver/caddy/v2/cmd"
	"github.com/spf13/cobra"

	"github.com/caddy-tollgate/tollgate/internal/outbox"
	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

var (
	caddyfileBlock = regexp.MustCompile("(?s)```caddyfile\n(.*?)```")
	codeBlock      = regexp.MustCompile("(?s)```.*?```")
	markdownLink   = regexp.MustCompile(`]\(([^)]+)\)`)
)

func textOf(t *testing.T, name string) string {
	t.Helper()
	text, err := os.ReadFile(name)
	rig.Must(t, err)
	return string(text)
}

// filesLike returns the text of each file that matches a pattern, by name.
func filesLike(t *testing.T, patterns ...string) map[string]string {
	t.Helper()
	files := make(map[string]string)
	for _, pattern := range patterns {
		names, err := filepath.Glob(pattern)
		rig.Equal(t, pattern+" matches", err == nil && len(names) > 0, true)
		for _, name := range names {
			files[name] = textOf(t, name)
		}
	}
	return files
}

// docPages returns the text of the Markdown files at the top level and anywhere under docs/, by name.
func docPages(t *testing.T) map[string]string {
	t.Helper()
	pages := filesLike(t, "*.md")
	rig.Must(t, filepath.WalkDir("docs", func(name string, _ fs.DirEntry, err error) error {
		if filepath.Ext(name) == ".md" {
			pages[name] = textOf(t, name)
		}
		return err
	}))
	return pages
}

// completeCaddyfile puts a part of a Caddyfile in the blocks where it belongs.
func completeCaddyfile(part string) string {
	switch first := strings.Fields(part)[0]; {
	case first == "{" || strings.Contains(first, "."):
		return part
	case first == "plan" || first == "events":
		return "{\ntollgate {\n" + part + "}\n}\n"
	case first == "log" || first == "servers" || first == "metrics":
		return "{\n" + part + "}\n"
	default:
		return "example.com {\n" + part + "}\n"
	}
}

func TestEveryCaddyfileInTheExamplesAndDocsLoads(t *testing.T) {
	t.Parallel()
	// A block that has an argument such as <name> shows a syntax, and is no config.
	syntax := regexp.MustCompile(`<\w+>`)
	configs := filesLike(t, "examples/*Caddyfile")
	for name, page := range docPages(t) {
		for i, block := range caddyfileBlock.FindAllStringSubmatch(page, -1) {
			if !syntax.MatchString(block[1]) {
				configs[fmt.Sprint(name, "#", i+1)] = completeCaddyfile(block[1])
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

// anchorsOf returns the anchors that GitHub gives to a page's headings.
func anchorsOf(page string) []string {
	heading, punctuation := regexp.MustCompile(`(?m)^#+ (.+)$`), regexp.MustCompile(`[^\w -]`)
	var anchors []string
	for _, match := range heading.FindAllStringSubmatch(codeBlock.ReplaceAllString(page, ""), -1) {
		words := punctuation.ReplaceAllString(strings.ToLower(match[1]), "")
		anchors = append(anchors, strings.ReplaceAll(words, " ", "-"))
	}
	return anchors
}

// docLink is a relative link, with its file as a path from the repository's root.
type docLink struct{ file, anchor string }

func relativeLinks(name, page string) []docLink {
	var links []docLink
	for _, match := range markdownLink.FindAllStringSubmatch(codeBlock.ReplaceAllString(page, ""), -1) {
		if strings.Contains(match[1], "://") {
			continue
		}
		path, anchor, _ := strings.Cut(match[1], "#")
		file := name
		if path != "" {
			file = filepath.Join(filepath.Dir(name), path)
		}
		links = append(links, docLink{file, anchor})
	}
	return links
}

func TestLinksInTheDocsLeadSomewhere(t *testing.T) {
	t.Parallel()
	pages := docPages(t)
	for name, page := range pages {
		for _, link := range relativeLinks(name, page) {
			if _, err := os.Stat(link.file); err != nil {
				t.Errorf("%s links to %s, which does not exist", name, link.file)
			} else if link.anchor != "" && !slices.Contains(anchorsOf(pages[link.file]), link.anchor) {
				t.Errorf("%s links to #%s, which is no heading of %s", name, link.anchor, link.file)
			}
		}
	}
}

func TestDocsThatOtherFilesNameExist(t *testing.T) {
	t.Parallel()
	mention := regexp.MustCompile(`docs/[\w/-]+\.md`)
	for name, text := range filesLike(t, "Makefile", "examples/*Caddyfile", "examples/*.yaml") {
		for _, page := range mention.FindAllString(text, -1) {
			if _, err := os.Stat(page); err != nil {
				t.Errorf("%s names %s, which does not exist", name, page)
			}
		}
	}
}

func TestEveryPageOfTheDocsIsInAnIndex(t *testing.T) {
	t.Parallel()
	pages := docPages(t)
	unlisted := maps.Clone(pages)
	for _, index := range []string{"docs/README.md", "docs/reference/directives.md"} {
		delete(unlisted, index)
		for _, link := range relativeLinks(index, pages[index]) {
			delete(unlisted, link.file)
		}
	}
	for name := range unlisted {
		if strings.HasPrefix(name, "docs") {
			t.Errorf("no index links to %s", name)
		}
	}
}

// optionsOf returns the options of the innermost of some nested Caddyfile blocks. It learns them
// from the error for an unknown option, which lists the known ones.
func optionsOf(t *testing.T, blocks ...string) []string {
	t.Helper()
	config := strings.Join(blocks, " {\n") + " {\nno_such_option\n" + strings.Repeat("}\n", len(blocks))
	_, _, err := caddyconfig.GetAdapter("caddyfile").Adapt([]byte(config), nil)
	list := regexp.MustCompile(`the options here are (.*?), at `).FindStringSubmatch(fmt.Sprint(err))
	if list == nil {
		t.Fatalf("%q gave no list of options, but: %v", blocks, err)
	}
	return strings.FieldsFunc(list[1], func(r rune) bool { return r == ',' || r == ' ' })
}

// wantOptionRows checks that each option stands in the first cell of a row in one of a page's tables.
func wantOptionRows(t *testing.T, name string, options []string) {
	t.Helper()
	page := textOf(t, name)
	for _, option := range options {
		row := regexp.MustCompile("(?m)^\\| (`[^`]*`, )*` *" + option + "[ `]")
		if !row.MatchString(page) {
			t.Errorf("%s has no row for the option %s", name, option)
		}
	}
}

func TestDocsHaveAPageForEachDirectiveWithAllItsOptions(t *testing.T) {
	t.Parallel()
	innerBlocks := map[string][]string{
		"api_auth":  {"jwt", "session"},
		"api_guard": {"login /login"},
		"api_meter": {"cost_tokens"},
	}
	for _, module := range caddy.GetModules("http.handlers") {
		directive := module.ID.Name()
		if !strings.HasPrefix(directive, "api_") {
			continue
		}
		page, line := "docs/reference/directives/"+directive+".md", directive+" /path/*"
		wantOptionRows(t, page, optionsOf(t, "example.com", line))
		for _, inner := range innerBlocks[directive] {
			wantOptionRows(t, page, optionsOf(t, "example.com", line, inner))
		}
		delete(innerBlocks, directive)
	}
	rig.Equal(t, "directives that were not found", len(innerBlocks), 0)
}

func TestDocsHaveEveryPartOfTheGlobalOption(t *testing.T) {
	t.Parallel()
	const global, events = "docs/reference/global-option.md", "docs/reference/events.md"
	for _, c := range []struct {
		page   string
		blocks []string
	}{
		{global, nil},
		{global, []string{"store embedded"}},
		{global, []string{"store redis redis://localhost"}},
		{global, []string{"store redis redis://localhost", "tls"}},
		{global, []string{"key acme sk_test_acme"}},
		{global, []string{"plan pro"}},
		{global, []string{"pack small 100"}},
		{global, []string{"stripe"}},
		{events, []string{"events webhook https://example.com"}},
		{events, []string{"events kafka localhost:9092"}},
	} {
		// The block of global options has no name.
		blocks := append([]string{"", "tollgate"}, c.blocks...)
		wantOptionRows(t, c.page, optionsOf(t, blocks...))
	}
}

func TestDocsHaveEveryErrorCode(t *testing.T) {
	t.Parallel()
	page := textOf(t, "docs/reference/errors.md") + textOf(t, "docs/reference/admin-api.md")
	newProblem := regexp.MustCompile(`(?:\b(?:New|refusal)\([\w.]+,\s+|Code\s+= )"([a-z_]+)"`)
	var codes []string
	for _, source := range filesLike(t, "internal/problem/*.go") {
		for _, match := range newProblem.FindAllStringSubmatch(source, -1) {
			codes = append(codes, match[1])
		}
	}
	rig.Equal(t, "the search finds a known code", slices.Contains(codes, "quota_exhausted"), true)
	for _, code := range codes {
		if !strings.Contains(page, "`"+code+"`") {
			t.Errorf("the reference lacks the error code %s", code)
		}
	}
}

func TestDocsHaveEveryTypeOfEvent(t *testing.T) {
	t.Parallel()
	page := textOf(t, "docs/reference/events.md")
	for _, eventType := range outbox.Types {
		if !strings.Contains(page, "`"+string(eventType)+"`") {
			t.Errorf("the reference lacks the event %s", eventType)
		}
	}
}

func TestDocsHaveEveryCommand(t *testing.T) {
	t.Parallel()
	page := textOf(t, "docs/reference/commands.md")
	tollgate := new(cobra.Command)
	caddycmd.Commands()["tollgate"].CobraFunc(tollgate)
	rig.Equal(t, "there are commands", tollgate.HasSubCommands(), true)
	for _, command := range tollgate.Commands() {
		row := regexp.MustCompile("(?m)^\\| [^|]*`" + command.Name() + "`.*").FindString(page)
		if row == "" {
			t.Errorf("the reference lacks the command %s", command.Name())
		}
		for _, sub := range command.Commands() {
			if !strings.Contains(row, "`"+sub.Name()+"`") {
				t.Errorf("the reference lacks the command %s %s", command.Name(), sub.Name())
			}
		}
	}
}
