package testrig

// Fault is something that befalls one call to a store.
type Fault string

// The faults of a call to Redis.
const (
	// RequestCut breaks the connection before the call arrives, and RequestLost drops the
	// call without a sign.
	RequestCut  Fault = "request cut"
	RequestLost Fault = "request lost"
	// ReplyCut breaks the connection after the call has run. With ReplyCutAndOutage no
	// other gets through for a time.
	ReplyCut          Fault = "reply cut"
	ReplyCutAndOutage Fault = "reply cut, then an outage"
	// LandsLate runs the call after its timeout, and LandsVeryLate long after its retries.
	LandsLate     Fault = "lands late"
	LandsVeryLate Fault = "lands very late"
	// Failover runs the call, and then takes its effects back, as a replica that never had
	// them does. The call is acknowledged unless it waits for that replica.
	Failover Fault = "lost in a failover"

	// These are refusals, and their text is Redis's.
	OutOfMemory Fault = "OOM command not allowed when used memory > 'maxmemory'."
	ReadOnly    Fault = "READONLY You can't write against a read only replica."
	NoReplicas  Fault = "NOREPLICAS Not enough good replicas to write."
)

// The faults of a write or a sync of the embedded store's file.
const (
	Failed Fault = "fails"
	// Torn writes the first bytes, and then fails. After TornAndKilled the process dies.
	Torn          Fault = "torn"
	TornAndKilled Fault = "torn, and killed"
	// Slow lets the call go on after the store's timeout.
	Slow Fault = "slow"
)

// The faults of either store: the node is killed just before the call, or just after.
const (
	KilledBefore Fault = "killed before"
	KilledAfter  Fault = "killed after"
)

// Call is one call to a store.
type Call struct {
	// Name is a command, a script's digest, or a step of a commit to disk.
	Name string
	// Key is the first key that it names, if any.
	Key string
	// Writes is false for a call that certainly changes nothing.
	Writes bool
}

// Verdict is what a test wants done with a call. The zero value lets it pass.
type Verdict struct {
	Fault Fault
	// Kill kills the node, and Over is called once the fault has run its course.
	Kill, Over func()
	// Idle, unless nil, is called if a call with no fault turns out to change nothing.
	Idle func()
}
