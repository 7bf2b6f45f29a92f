package ledger

// The types of the events that alerts write.
const (
	QuotaLow         = "quota.low"
	QuotaExhausted   = "quota.exhausted"
	CreditsLow       = "credits.low"
	CreditsExhausted = "credits.exhausted"
)

// Alert asks for an event when what is left of a bucket falls to a threshold. What is only held counts as left.
type Alert struct {
	Event     string
	Threshold int64
}

// Crossing is an alert that has gone off, and what was left then.
type Crossing struct {
	Alert
	Left int64
}

// alerts returns the alert for a threshold, unless that is zero, and then the alert for nothing left.
func alerts(lowEvent string, threshold int64, exhaustedEvent string) []Alert {
	if threshold == 0 {
		return []Alert{{Event: exhaustedEvent}}
	}
	return []Alert{{Event: lowEvent, Threshold: threshold}, {Event: exhaustedEvent}}
}

// Alerts returns the alerts that a grant can set off, by taking credits away.
func (g *Grant) Alerts() []Alert {
	if g.LowCredits == 0 {
		return nil
	}
	return []Alert{{Event: CreditsLow, Threshold: g.LowCredits}}
}

// Crossings returns the alerts that go off when an amount is taken, and so much is left.
func Crossings(alerts []Alert, taken, left int64) (crossings []Crossing) {
	for _, alert := range alerts {
		if crossed(alert.Threshold, taken, left) {
			crossings = append(crossings, Crossing{Alert: alert, Left: left})
		}
	}
	return crossings
}

func crossed(threshold, taken, left int64) bool { return left <= threshold && left+taken > threshold }
