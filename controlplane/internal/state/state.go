// Package state is the replicated state machine: typed tables of rows, changed
// by compare-and-swap.
//
// A node runs an operation's rules against its copy at some version, and
// proposes the resulting rows. The machine takes them only if it is still at
// that version. So applying an entry needs no clock, no randomness and no rule,
// and an entry that is applied twice changes nothing the second time.
package state

import (
	"encoding/json"
	"fmt"
	"iter"
	"strings"

	"github.com/google/btree"
)

// row is a key with its value, both as stored and as decoded.
type row struct {
	key     string
	encoded json.RawMessage
	value   any
}

// State is every row at one version. Once published it never changes, and
// neither may anything that its values point to.
type State struct {
	Version uint64
	rows    *btree.BTreeG[row]
	// recent holds the IDs of the latest changes, so that a proposer can tell whether its own went in.
	recent []string
}

func empty() *State {
	return &State{rows: btree.NewG(16, func(a, b row) bool { return a.key < b.key })}
}

// Schema knows how to decode each table's rows.
type Schema map[string]func([]byte) (any, error)

// Table is the rows of one type.
type Table[T any] struct{ prefix string }

// NewTable adds a table to a schema. Its name and its type's fields are a stored format.
func NewTable[T any](s Schema, name string) Table[T] {
	s[name] = func(encoded []byte) (any, error) {
		var v T
		return &v, json.Unmarshal(encoded, &v)
	}
	return Table[T]{name + "/"}
}

func (s Schema) decode(key string, encoded []byte) (row, error) {
	name, _, _ := strings.Cut(key, "/")
	if s[name] == nil {
		return row{}, fmt.Errorf("the configuration has a table %q that this release does not know; upgrade this node", name)
	}
	value, err := s[name](encoded)
	return row{key, encoded, value}, err
}

// Key joins names into a key that sorts by each in turn.
func Key(parts ...string) string { return strings.Join(parts, "\x00") }

// Get returns a row.
func (t Table[T]) Get(s *State, key string) (v T, ok bool) {
	r, _ := s.rows.Get(row{key: t.prefix + key})
	if p, ok := r.value.(*T); ok {
		return *p, true
	}
	return v, false
}

// Under yields the rows whose keys begin with a prefix, in order. The loop must not change the state.
func (t Table[T]) Under(s *State, prefix string) iter.Seq2[string, T] {
	return func(yield func(string, T) bool) {
		s.rows.AscendGreaterOrEqual(row{key: t.prefix + prefix}, func(r row) bool {
			p, ok := r.value.(*T)
			return ok && strings.HasPrefix(r.key, t.prefix+prefix) && yield(r.key[len(t.prefix):], *p)
		})
	}
}

// Where returns the rows that keep accepts, or with nil all.
func (t Table[T]) Where(s *State, keep func(T) bool) (found []T) {
	for _, v := range t.Under(s, "") {
		if keep == nil || keep(v) {
			found = append(found, v)
		}
	}
	return found
}

// First returns the first row that keep accepts.
func (t Table[T]) First(s *State, keep func(T) bool) (v T, ok bool) {
	for _, v := range t.Under(s, "") {
		if keep(v) {
			return v, true
		}
	}
	return v, false
}

// Owns returns the key within the table that a changed key names, if it is this table's.
func (t Table[T]) Owns(changed string) (key string, ok bool) {
	return strings.CutPrefix(changed, t.prefix)
}

// Tx is a private copy of a state, and the changes made to it.
type Tx struct {
	*State
	rows []Row
}

// Put sets a row.
func (t Table[T]) Put(tx *Tx, key string, v T) {
	encoded, err := json.Marshal(v)
	if err != nil {
		panic(fmt.Sprintf("state: a row of %s cannot be stored: %v", t.prefix, err))
	}
	if old, _ := tx.State.rows.ReplaceOrInsert(row{t.prefix + key, encoded, &v}); string(old.encoded) != string(encoded) {
		tx.rows = append(tx.rows, Row{Key: t.prefix + key, Value: encoded})
	}
}

// Delete removes a row, if it is there.
func (t Table[T]) Delete(tx *Tx, key string) {
	if _, existed := tx.State.rows.Delete(row{key: t.prefix + key}); existed {
		tx.rows = append(tx.rows, Row{Key: t.prefix + key})
	}
}

// Change returns what the transaction did, to be proposed under a unique ID.
func (tx *Tx) Change(id string) Change {
	return Change{Format: format, ID: id, Base: tx.Version, Rows: tx.rows}
}

// Keys returns the key of every row, as Machine.Take names them.
func (s *State) Keys() (keys []string) {
	s.rows.Ascend(func(r row) bool {
		keys = append(keys, r.key)
		return true
	})
	return keys
}
