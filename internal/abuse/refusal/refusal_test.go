package refusal

import (
	"fmt"
	"testing"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/testrig"
)

func TestTrimTakesFromThoseWhoHaveTheMost(t *testing.T) {
	now := time.Now()
	var all []Stored
	add := func(pool Pool, owner string, n int, age time.Duration) {
		for i := range n {
			all = append(all, Stored{Group: Group{Pool: pool, Owner: owner}, At: now.Add(-age).UnixMilli() - int64(i)})
		}
	}
	add(Known, "expired", 3, KeepFor+time.Second)
	add(Known, "quiet", 5, KeepFor-time.Hour)
	for i := range 60 {
		add(Known, fmt.Sprint("flood ", i), 1500, 0)
	}
	for i := range 30_000 {
		add(Anonymous, fmt.Sprint("address ", i), 1, time.Duration(i)*time.Second)
	}
	left, inPool := make(map[string]int), make(map[Pool]int)
	for _, s := range all {
		left[s.Owner]++
		inPool[s.Pool]++
	}
	for _, s := range surplus(all, now) {
		left[s.Owner]--
		inPool[s.Pool]--
	}
	testrig.Equal(t, "left in each pool", fmt.Sprint(inPool), "map[0:50000 1:20000]")
	testrig.Equal(t, "left of some",
		fmt.Sprint(left["expired"], left["quiet"], left["address 0"], left["address 29999"]), "0 5 1 0")
}

func TestAccountWithManyCredentialsPushesOutOnlyItsOwn(t *testing.T) {
	now := time.Now()
	var all []Stored
	for i := range 60_000 {
		all = append(all, Stored{Group: Group{Owner: "hog", Credential: fmt.Sprint(i)}, At: now.UnixMilli()})
	}
	for i := range 500 {
		all = append(all, Stored{Group: Group{Owner: "quiet"}, At: now.Add(-time.Hour).UnixMilli() - int64(i)})
	}
	lost := make(map[string]int)
	for _, s := range surplus(all, now) {
		lost[s.Owner]++
	}
	testrig.Equal(t, "lost", fmt.Sprint(lost), "map[hog:10500]")
}

func TestAccountWithManyCredentialsLeavesRoomAmongTheUnsaved(t *testing.T) {
	var log Log
	for i := range 2 * maxUnsaved {
		log.Note(Record{Time: time.Now(), Account: "hog", Subject: fmt.Sprint(i)})
	}
	for range 50 {
		log.Note(Record{Time: time.Now(), Account: "quiet"})
	}
	testrig.Equal(t, "noted", fmt.Sprint(countByOwner(log.pools[Known].unsaved)), "map[hog:800 quiet:50]")
}
