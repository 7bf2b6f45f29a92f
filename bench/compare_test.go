package bench

import (
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"text/tabwriter"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

// contender is one row of the results.
type contender struct {
	name string
	load load
	// baseline is what its throughput is a share of. It has none itself.
	baseline *contender
	// redis, unless nil, has its commands counted.
	redis *rig.Redis

	runs   []figures
	shares []float64
}

func (c *contender) run(b *testing.B) float64 {
	b.Helper()
	before := c.commands()
	f := c.load.run(b, *connections, *duration)
	f.commands = (c.commands() - before) / f.Requests
	c.runs = append(c.runs, f)
	return f.rate()
}

// commands returns how many Redis has run, scripts and the commands in them alike.
func (c *contender) commands() (n float64) {
	if c.redis != nil {
		_, count, _ := strings.Cut(c.redis.Info("stats"), "total_commands_processed:")
		_, _ = fmt.Sscan(count, &n)
	}
	return n
}

// compare runs the contenders in turn, round after round, each between two runs of its
// baseline, so that a drift in the machine's speed cancels out. Then it prints their figures.
func compare(b *testing.B, contenders ...*contender) {
	b.Helper()
	selected, err := regexp.Compile(*only)
	rig.Must(b, err)
	var baselines []*contender
	chosen := make(map[*contender][]*contender)
	for _, c := range contenders {
		if selected.MatchString(c.name) {
			if chosen[c.baseline] == nil {
				baselines = append(baselines, c.baseline)
			}
			chosen[c.baseline] = append(chosen[c.baseline], c)
		}
	}
	var rows []*contender
	for _, baseline := range baselines {
		rows = slices.Concat(rows, []*contender{baseline}, chosen[baseline])
	}
	for _, c := range rows {
		c.load.wantSuccess(b)
		c.load.run(b, *connections, *warmUp)
	}
	for range *rounds {
		for _, baseline := range baselines {
			before := baseline.run(b)
			for _, c := range chosen[baseline] {
				rate, after := c.run(b), baseline.run(b)
				c.shares, before = append(c.shares, 2*rate/(before+after)), after
			}
		}
	}
	printTable(b, rows)
}

func printTable(b *testing.B, rows []*contender) {
	b.Helper()
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	fmt.Fprintf(table, "\nMedians of %d rounds\tRequests/s\tShare (range)\tp50 ms\tp99 ms\tRedis commands\n", *rounds)
	for _, c := range rows {
		rate, _, _ := spread(c.runs, figures.rate)
		p50, _, _ := spread(c.runs, func(f figures) float64 { return f.P50 })
		p99, _, _ := spread(c.runs, func(f figures) float64 { return f.P99 })
		share, commands := "1", ""
		median, _, _ := spread(c.runs, func(f figures) float64 { return f.commands })
		if c.redis != nil {
			commands = fmt.Sprintf("%.1f", median)
		}
		if c.baseline != nil {
			median, least, most := spread(c.shares, func(share float64) float64 { return share })
			share = fmt.Sprintf("%.2f (%.2f-%.2f)", median, least, most)
		}
		fmt.Fprintf(table, "%s\t%.0f\t%s\t%.1f\t%.1f\t%s\n", c.name, rate, share, p50/1000, p99/1000, commands)
	}
	rig.Must(b, table.Flush())
}
