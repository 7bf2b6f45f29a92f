package abuse

import (
	"context"
	"math"
	"slices"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/caddy-tollgate/tollgate/internal/limit"
)

const (
	// RhythmIdle is the pause after which a caller's requests are forgotten.
	RhythmIdle = time.Hour
	// rhythmBytes bounds the request times that are kept in memory.
	rhythmBytes = 64 << 20
)

// Rhythms keeps the times of callers' latest requests.
type Rhythms interface {
	// NoteRequest returns the times of the latest requests, this one included, in microseconds by the store's
	// clock. keep is how many times are kept and returned, and zero forgets them all.
	NoteRequest(ctx context.Context, c limit.Counter, keep int) ([]int64, error)
}

// LocalRhythms is Rhythms inside this process.
type LocalRhythms struct {
	now   func() time.Time
	times *otter.Cache[limit.Counter, []int64]
}

// NewLocalRhythms returns empty LocalRhythms.
func NewLocalRhythms() *LocalRhythms {
	const overhead = 120
	return &LocalRhythms{limit.SteadyClock(), otter.Must(&otter.Options[limit.Counter, []int64]{
		MaximumWeight: rhythmBytes,
		Weigher:       func(_ limit.Counter, times []int64) uint32 { return uint32(overhead + 8*cap(times)) },
	})}
}

// NoteRequest implements Rhythms.
func (l *LocalRhythms) NoteRequest(_ context.Context, c limit.Counter, keep int) ([]int64, error) {
	times, _ := l.times.Compute(c, func(times []int64, _ bool) ([]int64, otter.ComputeOp) {
		now := l.now().UnixMicro()
		if keep == 0 {
			return nil, otter.InvalidateOp
		}
		if len(times) > 0 && now-times[len(times)-1] > RhythmIdle.Microseconds() {
			times = nil
		}
		return slices.Concat(times[max(0, len(times)+1-keep):], []int64{now}), otter.WriteOp
	})
	return times, nil
}

// ScraperRule is the name of the rule that a Metronome applies.
const ScraperRule = "scraper"

// Metronome tells callers who are too regular to be people.
type Metronome struct {
	// Samples is how many gaps between requests are judged.
	Samples            int
	MinVariation       float64
	Throttle, BlockFor time.Duration
}

// Judge returns the verdict on a caller's latest requests. It throttles from 70% of
// the samples on, so a caller is slowed before it is blocked.
func (m Metronome) Judge(times []int64) Verdict {
	var gaps []float64
	for i := 1; i < len(times); i++ {
		gaps = append(gaps, float64(times[i]-times[i-1]))
	}
	if !nearing(int64(len(gaps)), int64(m.Samples)) {
		return Verdict{}
	}
	switch v := min(variation(gaps), m.undelayed(gaps)); {
	case v < m.MinVariation/2 && len(gaps) >= m.Samples:
		return Verdict{Rule: ScraperRule, Refuse: m.BlockFor}
	case v < m.MinVariation:
		return Verdict{Rule: ScraperRule, Throttle: true}
	default:
		return Verdict{}
	}
}

// undelayed returns the variation without the gaps that our own throttling could have
// stretched. Otherwise it would make a regular caller look irregular, and free it.
func (m Metronome) undelayed(gaps []float64) float64 {
	const slack = 250_000
	delay, usual := float64(m.Throttle.Microseconds()), slices.Sorted(slices.Values(gaps))[len(gaps)/2]
	// A caller who pauses after each answer adds the delay. A caller on a faster timer only waits it out.
	from, to := usual+delay-slack, usual+delay+slack
	if usual < delay {
		from = delay
	}
	steady := slices.DeleteFunc(slices.Clone(gaps), func(gap float64) bool { return gap >= from && gap <= to })
	if !nearing(int64(len(steady)), int64(m.Samples)) {
		return math.Inf(1)
	}
	return variation(steady)
}

// variation is the standard deviation over the mean.
func variation(gaps []float64) float64 {
	var mean, squares float64
	for _, gap := range gaps {
		mean += gap / float64(len(gaps))
	}
	for _, gap := range gaps {
		squares += (gap - mean) * (gap - mean)
	}
	if mean <= 0 {
		return math.Inf(1) // a burst has no rhythm
	}
	return math.Sqrt(squares/float64(len(gaps))) / mean
}
