package abuse

import (
	"math/rand/v2"
	"net/netip"
	"runtime"
	"slices"
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/account/share"
	"github.com/caddy-tollgate/tollgate/internal/limit"
	"github.com/caddy-tollgate/tollgate/internal/testrig"
)

var defaults = Metronome{Samples: 20, MinVariation: 0.3, Throttle: 2 * time.Second, BlockFor: time.Minute}

// verdicts returns the verdicts, each run of one kind once, on a caller whose next gap
// depends on how long its last request was delayed.
func verdicts(requests int, gap func(delay time.Duration) time.Duration) (seen []string) {
	times := []int64{0}
	for range requests {
		v, verdict, delay := defaults.Judge(times[max(0, len(times)-defaults.Samples-1):]), "allowed", time.Duration(0)
		if v.Refuse > 0 {
			return slices.Compact(append(seen, "blocked"))
		} else if v.Throttle {
			verdict, delay = "throttled", defaults.Throttle
		}
		seen, times = append(seen, verdict), append(times, times[len(times)-1]+gap(delay).Microseconds())
	}
	return slices.Compact(seen)
}

func TestMetronomeIsThrottledThenBlockedAndAPersonUntouched(t *testing.T) {
	rng := rand.New(rand.NewPCG(9, 10))
	for _, period := range []time.Duration{200 * time.Millisecond, 2 * time.Second, 3 * time.Second, 30 * time.Second} {
		for name, gap := range map[string]func(time.Duration) time.Duration{
			"on a timer":          func(time.Duration) time.Duration { return period + time.Duration(rng.Int64N(5e6)) },
			"after each answer":   func(delay time.Duration) time.Duration { return period + delay },
			"on a timer, in turn": func(delay time.Duration) time.Duration { return max(period, delay) },
		} {
			if got := verdicts(25, gap); !slices.Equal(got, []string{"allowed", "throttled", "blocked"}) {
				t.Errorf("every %s, %s: %v", period, name, got)
			}
		}
		got := verdicts(20_000, func(time.Duration) time.Duration {
			return time.Duration(rng.ExpFloat64() * float64(period))
		})
		if len(got) != 1 {
			t.Errorf("a person, about every %s: %v", period, got)
		}
	}
}

func TestDelayedRequestsHaveAShareAndEndWithTheirClients(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		room := WaitingRoom{share.NewPool("test", maxDelayed)}
		gone, ended := make(chan struct{}), make(chan bool, 3*maxDelayed)
		for range cap(ended) {
			go func() { ended <- room.Delay("hog", gone, time.Hour) }()
		}
		synctest.Wait()
		if waiting := cap(ended) - len(ended); waiting != maxDelayed/2 {
			t.Errorf("%d are waiting", waiting)
		}
		if !room.Delay("other", nil, time.Second) {
			t.Error("another owner finds no place")
		}
		close(gone)
		synctest.Wait()
		if len(ended) != cap(ended) || !room.Delay("hog", nil, time.Second) {
			t.Errorf("%d have ended, or their places are still taken", len(ended))
		}
	})
}

func TestSetAgreesWithAListOfRanges(t *testing.T) {
	rng := rand.New(rand.NewPCG(11, 12))
	random := func() netip.Addr {
		if rng.IntN(2) == 0 {
			return netip.AddrFrom4([4]byte{10, byte(rng.IntN(8)), byte(rng.IntN(256)), byte(rng.IntN(256))})
		}
		return netip.AddrFrom16([16]byte{10, 6: byte(rng.IntN(256)), 7: byte(rng.IntN(256)), 15: byte(rng.IntN(256))})
	}
	var set Set
	var ranges []netip.Prefix
	for range 400 {
		addr := random()
		prefix := netip.PrefixFrom(addr, min(addr.BitLen(), 66)-rng.IntN(11))
		target, err := NewTarget(IP, prefix.String())
		if err != nil {
			t.Fatal(err)
		}
		set.Add(Block{Target: target})
		ranges = append(ranges, widen(prefix))
	}
	for range 20_000 {
		addr := random()
		want := slices.ContainsFunc(ranges, func(p netip.Prefix) bool { return p.Contains(addr) })
		if (set.Listed(addr, "", time.Now()) == IP) != want {
			t.Fatalf("%s: listed should be %t", addr, want)
		}
	}
}

func TestManyCallersDoNotGrowMemoryPastItsBound(t *testing.T) {
	before, rhythms, set := testrig.LiveHeap(), NewLocalRhythms(), new(Set)
	for i := range 600_000 {
		name := strconv.Itoa(i)
		set.Add(Block{Target: Target{User, true, name}, Until: 1})
		counter := limit.NewCounter("", limit.Subject{Value: name})
		if _, err := rhythms.NoteRequest(t.Context(), counter, 21); err != nil {
			t.Fatal(err)
		}
	}
	rhythms.times.CleanUp()
	if grown := testrig.LiveHeap() - before; len(set.soft) != maxSoft || grown > 2*rhythmBytes {
		t.Errorf("%d soft blocks, and %d bytes", len(set.soft), grown)
	}
	runtime.KeepAlive(rhythms)
}

// BenchmarkListed looks addresses up among a million, and checks each answer.
func BenchmarkListed(b *testing.B) {
	const listed = 1_000_000
	for family, address := range map[string]func(n uint32) netip.Addr{
		"IPv4": func(n uint32) netip.Addr {
			return netip.AddrFrom4([4]byte{byte(n >> 24), byte(n >> 16), byte(n >> 8), byte(n)})
		},
		"IPv6": func(n uint32) netip.Addr {
			return netip.AddrFrom16([16]byte{0x20, 1, 4: byte(n >> 24), byte(n >> 16), byte(n >> 8), byte(n)})
		},
	} {
		b.Run(family, func(b *testing.B) {
			const scatter = 2654435761 // odd, so no two numbers collide
			list, before, now := new(List), testrig.LiveHeap(), time.Now()
			for i := range uint32(listed) {
				list.add(Block{Target: Target{Kind: IP, Value: address(i * scatter).String()}})
			}
			megabytes := float64(testrig.LiveHeap()-before) / 1e6
			for i := uint32(0); b.Loop(); i = (i + 7919) % (2 * listed) {
				if (list.Listed(address(i*scatter), "curl", now) == IP) != (i < listed) {
					b.Fatalf("a wrong answer for %s", address(i*scatter))
				}
			}
			b.ReportMetric(megabytes, "MB")
		})
	}
}
