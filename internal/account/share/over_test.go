package share

import (
	"strconv"
	"testing"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"
)

func TestOwnerOverItsShareIsLoggedOnceAMinuteAndThenForgotten(t *testing.T) {
	core, lines := observer.New(zap.WarnLevel)
	r, start := newRegister(), time.Now()
	r.log = zap.New(core)
	for second := range 90 {
		r.note("uploads", "hog", start.Add(time.Duration(second)*time.Second))
	}
	if n := lines.FilterField(zap.String("account", "hog")).Len(); n != 2 {
		t.Errorf("%d lines name the account, want 2", n)
	}
	if got := r.recent(start.Add(6 * time.Minute)); len(got) != 1 || got[0].Owner != "hog" || got[0].Times != 90 {
		t.Errorf("recent: %+v", got)
	}
	if got := r.recent(start.Add(7 * time.Minute)); len(got) != 0 {
		t.Errorf("still named: %+v", got)
	}
}

func TestFewOwnersAreNamedForEachPool(t *testing.T) {
	r, start := newRegister(), time.Now()
	for i := range 1000 {
		r.note("uploads", strconv.Itoa(i), start)
	}
	r.note("store", "other", start)
	r.note("uploads", "later", start.Add(logEvery))
	got := r.recent(start.Add(logEvery))
	if len(got) != maxNamed+1 || got[0].Owner != "other" || got[maxNamed].Owner != "later" {
		t.Errorf("recent: %+v", got)
	}
}
