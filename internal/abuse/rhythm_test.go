package abuse

import (
	"fmt"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/limit"
)

func TestScraperIsStoppedAndPeopleBesideItAreServed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		rhythms := NewLocalRhythms()
		metronome := Metronome{Samples: 10, MinVariation: 0.5, Throttle: 100 * time.Millisecond, BlockFor: time.Minute}
		var callers sync.WaitGroup
		for who, tc := range map[string]struct {
			gapsInMilliseconds []int
			want               string
		}{
			"a scraper":                    {[]int{600}, "[served throttled blocked]"},
			"a scraper with some jitter":   {[]int{400, 800}, "[served throttled]"},
			"a person":                     {[]int{10, 1200, 30, 20}, "[served]"},
			"a page that loads at once":    {[]int{0}, "[served]"},
			"a job that runs now and then": {[]int{61 * 60 * 1000}, "[served]"},
		} {
			callers.Go(func() {
				counter := limit.NewCounter("guard", limit.Subject{Value: who})
				var seen []string
				for i := range 30 {
					times, _ := rhythms.NoteRequest(t.Context(), counter, metronome.Samples+1)
					seen = append(seen, outcomeOf(metronome.Judge(times)))
					time.Sleep(time.Duration(tc.gapsInMilliseconds[i%len(tc.gapsInMilliseconds)]) * time.Millisecond)
				}
				if got := fmt.Sprint(slices.Compact(seen)); got != tc.want {
					t.Errorf("%s was %s, want %s", who, got, tc.want)
				}
			})
		}
		callers.Wait()
	})
}
