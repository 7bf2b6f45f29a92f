package idempotency

import (
	"encoding/hex"
	"math/rand/v2"
	"reflect"
	"strings"
	"testing"

	"github.com/caddy-tollgate/tollgate/internal/testrig"
)

// fill gives every field a random value.
func fill(v reflect.Value, rng *rand.Rand) {
	length := []int{0, 1, 3, 23, 24, 255, 256, 70_000}[rng.IntN(8)]
	switch v.Kind() {
	case reflect.Struct:
		for field, member := range v.Fields() {
			if field.IsExported() && rng.IntN(4) > 0 {
				fill(member, rng)
			}
		}
	case reflect.Pointer:
		v.Set(reflect.New(v.Type().Elem()))
		fill(v.Elem(), rng)
	case reflect.Slice:
		v.Set(reflect.MakeSlice(v.Type(), length%26, 26))
		fallthrough
	case reflect.Array:
		for i := range v.Len() {
			fill(v.Index(i), rng)
		}
	case reflect.String:
		v.SetString(strings.Repeat("\xff", length>>rng.IntN(8)))
	case reflect.Bool:
		v.SetBool(true)
	case reflect.Uint8:
		v.SetUint(rng.Uint64N(256))
	default:
		v.SetInt(int64(rng.Uint64()) >> rng.IntN(64))
	}
}

func TestEncodingIsTheReleasedFormat(t *testing.T) {
	t.Parallel()
	zeroDigest := "5820" + strings.Repeat("00", 32)
	for _, tc := range []struct {
		value interface{ Encode() []byte }
		want  string
	}{
		{
			&Operation{},
			"a6 0182" + zeroDigest + zeroDigest + " 0340 0440 0540 0640 0700",
		},
		{
			&Operation{
				Account: "a", Key: "k\xff", Method: "POST", Path: "/", RequestID: "r", StartedAt: 1000,
				KeyID: "i", Charged: 2, Owner: "o",
			},
			"aa 0182" + zeroDigest + zeroDigest +
				" 024161 03426bff 0444504f5354 05412f 064172 071903e8 084169 0902 0a416f",
		},
		{
			&Response{Status: 204},
			"a1 0118cc",
		},
		{
			&Response{
				Status: 200, Omitted: true, Header: []Field{{Name: "A", Values: []string{"b"}}}, Body: []byte("x"),
				Trailer: []Field{{Name: "T", Replace: true}}, Failure: new("f"), Redirect: new(Digest),
			},
			"a7 0118c8 02f5 0381834141f4814162 044178 0581834154f5f6 064166 07" + zeroDigest,
		},
	} {
		testrig.Equal(t, "the encoding", hex.EncodeToString(tc.value.Encode()), strings.ReplaceAll(tc.want, " ", ""))
	}
}

func TestOwnersAreReadFromAnyOperationAndSafelyFromADamagedOne(t *testing.T) {
	t.Parallel()
	rng := rand.New(rand.NewPCG(3, 4))
	for range 300 {
		var op Operation
		fill(reflect.ValueOf(&op).Elem(), rng)
		encoded := op.Encode()
		if account, owner := ownersOf(encoded); account != op.Account || owner != op.Owner {
			t.Fatalf("got %.20q and %.20q from %.200x", account, owner, encoded)
		}
		encoded[rng.IntN(min(len(encoded), 100))] = byte(rng.Uint32())
		cut := encoded[:rng.IntN(len(encoded))]
		if account, owner := ownersOf(cut); len(account)+len(owner) > len(cut) {
			t.Fatalf("got more than there is from %.200x", cut)
		}
	}
}
