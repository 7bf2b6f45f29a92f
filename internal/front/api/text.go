package api

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"
)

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

// ParseKeyQuota does the same for a key's quota, such as 500/day.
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
