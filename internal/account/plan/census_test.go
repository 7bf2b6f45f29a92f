package plan_test

import (
	"context"
	"errors"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/zap"

	"github.com/caddy-tollgate/tollgate/internal/account/plan"
	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

// startCensus starts the census of a config that declares only the plan "basic". count is told which count
// it is making, from 1.
func startCensus(t *testing.T, count func(nth int) (map[string]int, error)) *plan.Census {
	counts := 0
	census := &plan.Census{
		Plans: setOf(&plan.Plan{Name: "basic"}),
		Count: func(context.Context) (map[string]int, error) {
			counts++
			return count(counts)
		},
		Go:  func(work func(context.Context)) { go work(t.Context()) },
		Log: zap.NewNop(),
	}
	census.Start()
	return census
}

func TestCensusWarnsOnlyOfPlansThatAreNotDeclared(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		census := startCensus(t, func(int) (map[string]int, error) {
			return map[string]int{"basic": 5, plan.Default: 7, "gold": 2, "silver": 1}, nil
		})
		warnings := census.Warnings()
		rig.Equal(t, "warnings", len(warnings), 2)
		rig.Contains(t, strings.Join(warnings, "\n"),
			"2 accounts have the plan gold", "1 account has the plan silver", "no plan applies", "formerly gold")
	})
}

func TestSlowCensusIsWaitedForOnlyASecond(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		began := time.Now()
		census := startCensus(t, func(int) (map[string]int, error) {
			time.Sleep(time.Minute)
			return map[string]int{"gold": 1}, nil
		})
		rig.Equal(t, "warnings during the count", len(census.Warnings()), 0)
		rig.Equal(t, "waited", time.Since(began), time.Second)
		time.Sleep(time.Minute)
		rig.Equal(t, "warnings after the count", len(census.Warnings()), 1)
	})
}

func TestCensusCountsAgainAfterARestAndOnlyWhileItWarns(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		census := startCensus(t, func(nth int) (map[string]int, error) {
			time.Sleep(100 * time.Millisecond) // which earns a rest of two seconds
			if nth == 2 {
				return nil, nil
			}
			return map[string]int{"gold": 1}, nil
		})
		rig.Equal(t, "warnings of the first count", len(census.Warnings()), 1)
		time.Sleep(1900 * time.Millisecond)
		rig.Equal(t, "warnings during the rest", len(census.Warnings()), 1)
		time.Sleep(200 * time.Millisecond)
		rig.Equal(t, "warnings of the second count", len(census.Warnings()), 0)
		time.Sleep(time.Hour)
		rig.Equal(t, "warnings that a third count would give", len(census.Warnings()), 0)
	})
}

func TestFailedCensusIsRepeatedAfterHalfAMinute(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		census := startCensus(t, func(nth int) (map[string]int, error) {
			if nth == 1 {
				return nil, errors.New("the store is down")
			}
			return map[string]int{"gold": 1}, nil
		})
		time.Sleep(29 * time.Second)
		rig.Equal(t, "warnings after the failure", len(census.Warnings()), 0)
		time.Sleep(2 * time.Second)
		rig.Equal(t, "warnings after the retry", len(census.Warnings()), 1)
	})
}
