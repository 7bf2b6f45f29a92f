package exchange

import "testing"

func TestFirstValueIsWholeOnceItsLastBracketHasCome(t *testing.T) {
	for body, want := range map[string]bool{
		` {"a": [1, {}]}`: true, "[]junk": true, "{}\n{": true, `{"a": "\\"}`: true,
		"": false, `{"a": [1]`: false, `{"a": "}`: false, `{"a": "\"}`: false, "a={}": false, "}{}": false,
	} {
		var v firstValue
		for i := range len(body) {
			v.follow([]byte{body[i]})
		}
		if v.whole != want {
			t.Errorf("%q: whole is %v", body, v.whole)
		}
	}
}
