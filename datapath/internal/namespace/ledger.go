package namespace

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"flexsh/datapath/internal/codec"
	"flexsh/datapath/spec"
	"flexsh/internal/build"
	"flexsh/internal/disk"
)

const (
	ledgerVersion = 1
	// epochsPerRun keeps epochs growing across a restart even if the clock was set back.
	epochsPerRun = 1 << 32
)

// ledger lists, durably, the volumes in which this node's clients may hold
// locks. The locks are in the volumes; this says where to release them once
// their clients are gone, without opening every volume of the cluster.
type ledger struct {
	path string
	// first is the first epoch of this run, and last the latest given out.
	first uint64
	last  atomic.Uint64

	mu sync.RWMutex
	// runs holds the first epoch of the latest run in which each entry was used.
	runs map[entry]uint64
}

type entry struct {
	Volume   string            `cbor:"1,keyasint"`
	Protocol spec.LockProtocol `cbor:"2,keyasint"`
}

type storedLedger struct {
	Version int     `cbor:"1,keyasint"`
	Run     uint64  `cbor:"2,keyasint"`
	Entries []entry `cbor:"3,keyasint"`
}

func openLedger(path string) (*ledger, error) {
	l := &ledger{path: path, first: uint64(time.Now().UnixNano()), runs: map[entry]uint64{}}
	data, err := os.ReadFile(path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	if err == nil {
		stored, err := codec.Decode[storedLedger](data)
		if err == nil && stored.Version > ledgerVersion {
			return nil, build.FormatError(path, stored.Version, ledgerVersion)
		}
		if err != nil || stored.Version != ledgerVersion {
			return nil, fmt.Errorf(`%s is damaged; delete it, and end any locks left behind with "vserver locks break"`, path)
		}
		l.first = max(l.first, stored.Run+epochsPerRun)
		for _, e := range stored.Entries {
			l.runs[e] = stored.Run
		}
	}
	l.last.Store(l.first)
	return l, nil
}

// note must succeed before a lock is taken in a volume.
func (l *ledger) note(volumeID string, protocol spec.LockProtocol) error {
	e := entry{volumeID, protocol}
	l.mu.RLock()
	noted := l.runs[e] == l.first
	l.mu.RUnlock()
	if noted {
		return nil
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	runs := maps.Clone(l.runs)
	runs[e] = l.first
	return l.replace(runs)
}

// strike drops an entry unless this run has used it.
func (l *ledger) strike(e entry) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.runs[e] == l.first {
		return nil
	}
	runs := maps.Clone(l.runs)
	delete(runs, e)
	return l.replace(runs)
}

// replace is called with mu held.
func (l *ledger) replace(runs map[entry]uint64) error {
	stored := storedLedger{Version: ledgerVersion, Run: l.first, Entries: slices.Collect(maps.Keys(runs))}
	if err := disk.Replace(l.path, codec.Encode(&stored)); err != nil {
		return fmt.Errorf("record a volume with locks: %w", err)
	}
	l.runs = runs
	return nil
}

func (l *ledger) entries() []entry {
	l.mu.RLock()
	defer l.mu.RUnlock()
	return slices.Collect(maps.Keys(l.runs))
}
