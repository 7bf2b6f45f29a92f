package ops

import (
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// Duration is written as Caddy's are: text such as "1m" or "7d", or nanoseconds.
type Duration time.Duration

var dayCount = regexp.MustCompile(`[0-9.]+d`)

// ParseDuration reads the text form of a Duration.
func ParseDuration(text string) (Duration, error) {
	d, err := time.ParseDuration(dayCount.ReplaceAllStringFunc(text, func(count string) string {
		n, err := strconv.ParseFloat(strings.TrimSuffix(count, "d"), 64)
		if err != nil {
			return count
		}
		return strconv.FormatFloat(24*n, 'f', -1, 64) + "h"
	}))
	if err != nil || d < 0 {
		return 0, fmt.Errorf("%q is not a duration such as 30s, 5m or 7d", text)
	}
	return Duration(d), nil
}

func (d Duration) String() string {
	text := time.Duration(d).String()
	for _, zeros := range []string{"m0s", "h0m"} {
		if strings.HasSuffix(text, zeros) {
			text = text[:len(text)-2]
		}
	}
	return text
}

// MarshalJSON implements json.Marshaler.
func (d Duration) MarshalJSON() ([]byte, error) { return json.Marshal(d.String()) }

// UnmarshalJSON implements json.Unmarshaler.
func (d *Duration) UnmarshalJSON(data []byte) (err error) {
	var text string
	if json.Unmarshal(data, &text) != nil {
		text = string(data) + "ns"
	}
	*d, err = ParseDuration(text)
	return err
}

// ParseLimit reads a limit as people write it, such as 100/1m.
func ParseLimit(text string) (Limit, error) {
	n, window, _ := strings.Cut(text, "/")
	requests, nErr := strconv.ParseInt(n, 10, 64)
	length, windowErr := ParseDuration(window)
	if nErr != nil || windowErr != nil {
		return Limit{}, errors.New("want a limit such as 100/1m")
	}
	return Limit{Requests: requests, Window: length}, nil
}

// ParseKeyQuota reads a key's quota as people write it, such as 500/day.
func ParseKeyQuota(text string) (*KeyQuota, error) {
	n, per, _ := strings.Cut(text, "/")
	amount, err := strconv.ParseInt(n, 10, 64)
	if err != nil || per != "day" && per != "month" {
		return nil, errors.New("want a quota such as 500/day or 10000/month")
	}
	return &KeyQuota{Amount: &amount, Per: per}, nil
}

// ParseTime reads an RFC 3339 time, or a date, which stands for its start in UTC.
func ParseTime(text string) (*time.Time, error) {
	for _, layout := range []string{time.RFC3339, time.DateOnly} {
		if t, err := time.Parse(layout, text); err == nil {
			return &t, nil
		}
	}
	return nil, fmt.Errorf("%q is not a date such as 2030-01-31 or a time such as 2030-01-31T12:00:00Z", text)
}
