package pages

import (
	"time"
	"unicode/utf8"

	"github.com/caddy-tollgate/tollgate/internal/ops"
)

// chartHeight is in pixels. Widths are in per cent, so that a chart fits any screen, and its text keeps its size.
const chartHeight = 180

// chart is the daily usage up to today.
type chart struct {
	Total  int64
	Credit *ops.Credit
	Height int
	// Margin is the class that makes room for the labels of the lines, if they need more than usual.
	Margin string
	Lines  []gridLine
	Bars   []bar
	// Kinds holds the kinds of usage that the chart has.
	Kinds map[string]bool
}

type gridLine struct {
	Y     int
	Label string
}

type bar struct {
	X, Width, Middle float64
	Day              time.Time
	Used             int64
	Labeled          bool
	Parts            []part
}

type part struct {
	Kind      string
	Y, Height float64
}

func chartOf(days []ops.Day, credit *ops.Credit) chart {
	c := chart{Credit: credit, Height: chartHeight, Kinds: make(map[string]bool)}
	byDate := make(map[string]ops.Tally)
	var most int64
	for _, day := range days {
		byDate[day.Date] = day.Tally
		most = max(most, day.Used)
		c.Total += day.Used
	}
	const steps = 4
	step := roundStep(most / steps)
	for i := range steps + 1 {
		label := shortNumber(int64(i) * step)
		if credit != nil {
			label = formatMoney(credit, int64(i)*step)
		}
		c.Lines = append(c.Lines, gridLine{Y: chartHeight - i*chartHeight/steps, Label: label})
	}
	c.Margin = marginFor(c.Lines)
	const slot = 100.0 / ops.SummaryDays
	for i := range ops.SummaryDays {
		day := time.Now().UTC().AddDate(0, 0, i+1-ops.SummaryDays)
		t := byDate[day.Format(time.DateOnly)]
		b := bar{
			X:       (float64(i) + 0.16) * slot,
			Width:   0.68 * slot,
			Middle:  (float64(i) + 0.5) * slot,
			Day:     day,
			Used:    t.Used,
			Labeled: i%7 == 0,
		}
		y := float64(chartHeight)
		for kind, amount := range []int64{t.FromQuota, t.FromCredits, t.Postpaid} {
			if amount > 0 {
				height := max(float64(amount)*chartHeight/float64(steps*step), 1)
				y -= height
				b.Parts = append(b.Parts, part{Kind: usageKinds[kind], Y: y, Height: height})
				c.Kinds[usageKinds[kind]] = true
			}
		}
		c.Bars = append(c.Bars, b)
	}
	return c
}

func marginFor(lines []gridLine) string {
	var longest int
	for _, line := range lines {
		longest = max(longest, utf8.RuneCountInString(line.Label))
	}
	switch {
	case longest > 10:
		return "widest"
	case longest > 6:
		return "wider"
	default:
		return ""
	}
}

// usageKinds are the classes of a bar's parts, from the bottom up.
var usageKinds = []string{"quota", "credits", "postpaid"}

// roundStep returns the least round number above n.
func roundStep(n int64) int64 {
	for scale := int64(1); ; scale *= 10 {
		for _, tenths := range []int64{10, 15, 20, 25, 30, 40, 50, 75} {
			if step := scale * tenths / 10; step > n && scale*tenths%10 == 0 {
				return step
			}
		}
	}
}
