package cached

import "testing"

func TestMemoKeepsAResultInUseThroughAFloodOfOthers(t *testing.T) {
	const size, inUse = 100, -1
	var found int
	memo := NewMemo(size, func(n int) int {
		if n == inUse {
			found++
		}
		return 10 * n
	})
	for n := range 20 * size {
		if memo.Get(inUse) != 10*inUse || memo.Get(n) != 10*n {
			t.Fatalf("a wrong result at %d", n)
		}
		memo.results.CleanUp()
	}
	if kept := memo.results.EstimatedSize(); found != 1 || kept > size {
		t.Errorf("the result in use was found %d times, and %d results are kept", found, kept)
	}
}
