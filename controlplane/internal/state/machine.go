package state

import (
	"encoding/json"
	"io"
	"slices"
	"sync"

	"flexsh/internal/build"
)

const (
	// format versions entries and snapshots.
	format = 1
	// remembered is how many changes' IDs a state keeps, far more than can pass while one is proposed.
	remembered = 256
)

// Row is a row as stored. Without a value it deletes.
type Row struct {
	Key   string          `json:"key"`
	Value json.RawMessage `json:"value,omitempty"`
}

// Change is an entry of the log.
type Change struct {
	Format int    `json:"format"`
	ID     string `json:"id"`
	Base   uint64 `json:"base"` // the version that it applies to
	Rows   []Row  `json:"rows"`
}

// Includes reports whether a recent change is part of the state.
func (s *State) Includes(id string) bool { return slices.Contains(s.recent, id) }

// Machine holds a node's state. It implements raftstore.Machine.
type Machine struct {
	schema Schema

	mu      sync.Mutex
	state   *State
	changed chan struct{} // closed and replaced with each new state
	touched []string      // keys changed since Take
	whole   bool          // everything may have changed since Take
	failure error
}

// NewMachine returns a machine with no rows, at version zero.
func NewMachine(schema Schema) *Machine {
	return &Machine{schema: schema, state: empty(), changed: make(chan struct{}), whole: true}
}

// Now returns the state, and a channel that is closed when there is a newer one.
func (m *Machine) Now() (*State, <-chan struct{}) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.state, m.changed
}

// Err reports an entry that this release could not read. The machine applies nothing after it.
func (m *Machine) Err() error {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.failure
}

// Begin returns a transaction on the present state.
func (m *Machine) Begin() *Tx {
	m.mu.Lock()
	defer m.mu.Unlock()
	return &Tx{State: m.clone()}
}

func (m *Machine) clone() *State {
	return &State{Version: m.state.Version, rows: m.state.rows.Clone(), recent: m.state.recent}
}

// Take returns the state and the keys changed since the last call, unless all may have.
func (m *Machine) Take() (s *State, touched []string, whole bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	touched, whole = m.touched, m.whole
	m.touched, m.whole = nil, false
	return m.state, touched, whole
}

func (m *Machine) publish(s *State) {
	m.state = s
	close(m.changed)
	m.changed = make(chan struct{})
}

// Apply takes an entry of the log.
func (m *Machine) Apply(entry []byte) {
	var c Change
	if err := json.Unmarshal(entry, &c); err != nil {
		c = Change{}
	}
	m.Learn(c)
}

// Learn takes a committed change. It may come ahead of the log, whose copy then finds the version gone.
func (m *Machine) Learn(c Change) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.failure == nil {
		m.failure = checkFormat(c.Format)
	}
	if m.failure != nil || c.Base != m.state.Version {
		return
	}
	next := m.clone()
	if m.failure = m.load(next, c.Rows); m.failure != nil {
		return
	}
	next.Version++
	next.recent = append(slices.Clone(next.recent[max(len(next.recent)+1-remembered, 0):]), c.ID)
	for _, r := range c.Rows {
		if !m.whole {
			m.touched = append(m.touched, r.Key)
		}
	}
	m.publish(next)
}

func checkFormat(found int) error {
	if found != format {
		return build.FormatError("the configuration", found, format)
	}
	return nil
}

func (m *Machine) load(into *State, rows []Row) error {
	for _, r := range rows {
		if r.Value == nil {
			into.rows.Delete(row{key: r.Key})
			continue
		}
		decoded, err := m.schema.decode(r.Key, r.Value)
		if err != nil {
			return err
		}
		into.rows.ReplaceOrInsert(decoded)
	}
	return nil
}

// Image is a whole state, as stored.
type Image struct {
	Format  int      `json:"format"`
	Version uint64   `json:"version"`
	Recent  []string `json:"recent"`
	Rows    []Row    `json:"rows"`
}

// Image returns the state's.
func (s *State) Image() Image {
	all := Image{Format: format, Version: s.Version, Recent: s.recent}
	s.rows.Ascend(func(r row) bool {
		all.Rows = append(all.Rows, Row{r.key, r.encoded})
		return true
	})
	return all
}

// Snapshot captures the state.
func (m *Machine) Snapshot() func(io.Writer) error {
	s, _ := m.Now()
	if err := m.Err(); err != nil { // a snapshot would take the place of the entries that were not applied
		return func(io.Writer) error { return err }
	}
	return func(w io.Writer) error { return json.NewEncoder(w).Encode(s.Image()) }
}

// Restore loads a snapshot.
func (m *Machine) Restore(r io.Reader) error {
	var all Image
	if err := json.NewDecoder(r).Decode(&all); err != nil {
		return err
	}
	return m.Load(all)
}

// Load replaces the state with an image's, unless it has learned a later one.
func (m *Machine) Load(all Image) error {
	if err := checkFormat(all.Format); err != nil {
		return err
	}
	s := empty()
	s.Version, s.recent = all.Version, all.Recent
	if err := m.load(s, all.Rows); err != nil {
		return err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if s.Version > m.state.Version {
		m.touched, m.whole = nil, true
		m.publish(s)
	}
	return nil
}
