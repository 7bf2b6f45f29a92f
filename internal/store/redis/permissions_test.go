package redis

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/caddy-tollgate/tollgate/internal/testrig"
)

func namesOf(uses []string) (names []string) {
	for _, use := range uses {
		names = append(names, strings.ToUpper(strings.Fields(use)[0]))
	}
	return names
}

func TestEveryCommandInTheSourceIsTried(t *testing.T) {
	t.Parallel()
	sent := regexp.MustCompile(`(?:redis\.call\(|\bcommand\([^"\n]*|groupCommands\(|across\(ctx, )['"](\w+)['"]`)
	optional := []string{"INFO", "CLUSTER", "ECHO"}
	tried := slices.Concat(namesOf(requestCommands), namesOf(operatorCommands), optional)
	found := 0
	for _, file := range slices.Concat(must(filepath.Glob("*.go")), must(filepath.Glob("lua/*"))) {
		if strings.HasSuffix(file, "_test.go") {
			continue
		}
		for _, match := range sent.FindAllSubmatch(must(os.ReadFile(file)), -1) {
			found++
			if name := strings.ToUpper(string(match[1])); !slices.Contains(tried, name) {
				t.Errorf("%s sends %s, which health does not try", file, name)
			}
		}
	}
	testrig.Equal(t, "many were found", found > 100, true)
}

func TestHealthNamesEachForbiddenCommand(t *testing.T) {
	t.Parallel()
	ctx, server := t.Context(), testrig.StartRedis(t)
	server.Do("acl", "setuser", "node", "on", ">password", "~tollgate:*", "&tollgate:*", "+@all")
	s := open(t, optionsFor("redis://node:password@"+server.Addr))
	defer s.Close()
	for _, name := range slices.Concat(namesOf(requestCommands), namesOf(operatorCommands), []string{"PUBLISH"}) {
		server.Do("acl", "setuser", "node", "+@all")
		testrig.Eventually(t, "all is well", func() bool { return s.Health(ctx).Err == nil })
		server.Do("acl", "setuser", "node", "-"+name)
		if name != "TIME" { // which is noticed at once
			s.link.permissions.allowedAt.Clear()
		}
		health := s.Health(ctx)
		isForRequests := slices.Contains(namesOf(requestCommands), name)
		testrig.Equal(t, name+" makes the store unavailable", health.Err != nil, isForRequests)
		// Before Redis 7.2, the error of the probe's own script does not name a command.
		if said := fmt.Sprint(health.Err, health.Warnings); !strings.Contains(said, "lacks a permission") {
			testrig.Contains(t, said, "forbids or lacks "+name+",")
		}
	}
	server.Do("acl", "setuser", "node", "+@all", "-subscribe")
	server.Do("client", "kill", "type", "pubsub")
	testrig.Eventually(t, "SUBSCRIBE is named", func() bool {
		return strings.Contains(fmt.Sprint(s.Health(ctx)), "SUBSCRIBE")
	})
	testrig.Equal(t, "scratch keys", len(server.Client.Keys(ctx, "*probe:*").Val()), 0)
}

func TestHealthNamesARenamedCommand(t *testing.T) {
	t.Parallel()
	s := open(t, optionsFor(testrig.StartRedis(t, "--rename-command", "time", "hidden").URL()))
	defer s.Close()
	testrig.Fails(t, s.Health(t.Context()).Err, "lacks TIME")
}
