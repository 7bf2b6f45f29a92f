package cached

import (
	"fmt"
	"testing"
)

func TestMemoFindsEachResultOnceUntilItIsFull(t *testing.T) {
	var found, results []int
	memo := Memo[int, int]{Max: 2, Find: func(n int) int {
		found = append(found, n)
		return 10 * n
	}}
	for _, n := range []int{1, 2, 1, 2, 3, 3, 1} {
		results = append(results, memo.Get(n))
	}
	if got, want := fmt.Sprint(results, found), "[10 20 10 20 30 30 10] [1 2 3 1]"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}
