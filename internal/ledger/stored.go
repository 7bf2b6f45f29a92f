package ledger

// Stored is what a store keeps of one account's ledger, as the store has it in memory. A caller does not change
// a window or a list of lots that it has been given.
type Stored interface {
	Sums
	// Window returns the charges of a sum of the kind Recent.
	Window(s Sum) Window
	SetWindow(s Sum, w Window)
	Lots() []Lot
	SetLots(lots []Lot)
}

// Memory is a Stored that is only in memory. A test compares a store with a Book on it.
type Memory struct {
	SumMap
	windows map[Sum]Window
	lots    []Lot
}

// NewMemory returns a ledger with some sums, which it goes on using.
func NewMemory(sums SumMap) *Memory { return &Memory{SumMap: sums, windows: make(map[Sum]Window)} }

// Window implements Stored.
func (m *Memory) Window(s Sum) Window { return m.windows[s] }

// SetWindow implements Stored.
func (m *Memory) SetWindow(s Sum, w Window) { m.windows[s] = w }

// Lots implements Stored.
func (m *Memory) Lots() []Lot { return m.lots }

// SetLots implements Stored.
func (m *Memory) SetLots(lots []Lot) { m.lots = lots }
