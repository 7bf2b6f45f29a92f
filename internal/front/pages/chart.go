package pages

import (
	"time"

	"github.com/caddy-tollgate/tollgate/internal/front/api"
)

// chartHeight is in pixels. Widths are in per cent, so that a chart fits any screen, and its text keeps its size.
const chartHeight = 180

// chart is the daily usage up to today.
type chart struct {
	Total  int64
	Height int
	Lines  []gridLine
	Bars   []bar
	// Kinds are those of usage that it has.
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

func chartOf(days []api.Day) chart {
	c, byDate, most := chart{Height: chartHeight, Kinds: make(map[string]bool)}, make(map[string]api.Tally), int64(0)
	for _, day := range days {
		byDate[day.Date], most, c.Total = day.Tally, max(most, day.Used), c.Total+day.Used
	}
	const steps = 4
	step := roundStep(most / steps)
	for i := range steps + 1 {
		c.Lines = append(c.Lines, gridLine{chartHeight - i*chartHeight/steps, shortNumber(int64(i) * step)})
	}
	const slot = 100.0 / api.SummaryDays
	for i := range api.SummaryDays {
		day := time.Now().UTC().AddDate(0, 0, i+1-api.SummaryDays)
		t, y := byDate[day.Format(time.DateOnly)], float64(chartHeight)
		b := bar{X: (float64(i) + 0.16) * slot, Width: 0.68 * slot, Middle: (float64(i) + 0.5) * slot, Day: day, Used: t.Used, Labeled: i%7 == 0}
		for j, amount := range []int64{t.FromQuota, t.FromCredits, t.Postpaid} {
			if kind := []string{"quota", "credits", "postpaid"}[j]; amount > 0 {
				height := max(float64(amount)*chartHeight/float64(steps*step), 1)
				y -= height
				b.Parts, c.Kinds[kind] = append(b.Parts, part{kind, y, height}), true
			}
		}
		c.Bars = append(c.Bars, b)
	}
	return c
}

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
