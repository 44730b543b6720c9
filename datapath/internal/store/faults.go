package store

import (
	"sync"
	"time"

	"flexsh/datapath/internal/vfs"
)

// Faults keeps a failing disk from flooding the event log. Its zero value is ready for use.
type Faults struct {
	mu   sync.Mutex
	text string
	at   time.Time
}

// IsNews reports whether err is the disk's doing and worth an event: at most one
// a second, or one a minute while it stays the same.
func (f *Faults) IsNews(err error) bool {
	if !vfs.IsFault(err) {
		return false
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if since := time.Since(f.at); since < time.Second || since < time.Minute && err.Error() == f.text {
		return false
	}
	f.text, f.at = err.Error(), time.Now()
	return true
}
