package idempotency

import (
	"math/rand/v2"
	"reflect"
	"strings"
	"testing"

	"github.com/fxamacker/cbor/v2"

	"github.com/caddy-tollgate/tollgate/internal/testrig"
)

// fill gives every field a random value, so a field that is added and not encoded fails the test.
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

func TestEncodingIsTheLibrarys(t *testing.T) {
	t.Parallel()
	library, err := cbor.EncOptions{String: cbor.StringToByteString}.EncMode()
	testrig.Must(t, err)
	rng := rand.New(rand.NewPCG(1, 2))
	for range 300 {
		for _, v := range []interface{ Encode() []byte }{new(Operation), new(Response)} {
			fill(reflect.ValueOf(v).Elem(), rng)
			want, err := library.Marshal(v)
			testrig.Must(t, err)
			if got := v.Encode(); string(got) != string(want) {
				t.Fatalf("got %.200x, want %.200x", got, want)
			}
		}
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
