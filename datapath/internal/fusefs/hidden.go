package fusefs

import (
	"context"
	"crypto/rand"
	"errors"
	"time"

	"flexsh/datapath/internal/namespace"
	"flexsh/datapath/internal/vfs"
)

// A volume deletes a file with its last name, whereas programs expect to go on
// using one that they have open. So such a file gets a hidden name until it is
// closed, as on NFS. SMB clients expect no such thing.

const (
	hiddenPrefix = ".flexsh-open-"
	// releaseLag covers the time by which the kernel's release can trail close(2).
	releaseLag = 250 * time.Millisecond
)

// hiddenName is a name to remove when its file is closed.
type hiddenName struct {
	dir  nodeKey
	name string
	who  vfs.Cred
}

// awaitClosing waits a moment for those of the chosen files that seem to have
// been closed, and then for those that are being released.
func (m *Mount) awaitClosing(ctx context.Context, chosen func(*openFile) bool) {
	lag := time.After(releaseLag)
	for {
		closed, releasing := false, false
		m.mu.Lock()
		for _, h := range m.handles {
			if chosen(h.file) {
				closed, releasing = closed || h.flushed && lag != nil, releasing || h.releasing
			}
		}
		released := m.released
		m.mu.Unlock()
		if !closed && !releasing {
			return
		}
		select {
		case <-released:
		case <-lag:
			lag = nil
		case <-ctx.Done():
			return
		}
	}
}

// openAt returns the open file whose last name this is, if it has yet to be hidden, or nil.
func (r *request) openAt(dir namespace.File, name string) (*openFile, error) {
	m := r.m
	if r.share != nil {
		return nil, nil
	}
	file, attr, err := dir.Lookup(r.ctx, name)
	if errors.Is(err, vfs.ErrNotFound) {
		return nil, nil
	} else if err != nil || attr.Links != 1 {
		return nil, err
	}
	key := file.HandleOf(attr.ID)
	m.awaitClosing(r.ctx, func(f *openFile) bool { return f.key == key })
	m.mu.Lock()
	defer m.mu.Unlock()
	if f := m.files[key]; f != nil && f.hidden == nil {
		return f, nil
	}
	return nil, nil
}

// hide has give make a hidden name for f in dir.
func (r *request) hide(f *openFile, dir namespace.File, give func(hidden string) error) error {
	hidden := &hiddenName{dir: nodeKey{file: dir.HandleOf(dir.ID)}, name: hiddenPrefix + rand.Text(), who: r.caller.Cred}
	if err := give(hidden.name); err != nil {
		return err
	}
	r.m.mu.Lock()
	stillOpen := f.opens > 0
	if stillOpen {
		f.hidden = hidden
	}
	r.m.mu.Unlock()
	if !stillOpen {
		// The caller's own change has been made, whatever becomes of this one.
		_, _ = dir.Remove(r.ctx, hidden.name, false)
	}
	return nil
}

// keepReplaced links an open file that a rename is about to replace, so that the rename stays atomic.
func (r *request) keepReplaced(dir namespace.File, name string) error {
	f, err := r.openAt(dir, name)
	if err != nil || f == nil {
		return err
	}
	file, err := r.m.opts.Namespace.Open(r.ctx, r.caller, f.key[:])
	if err != nil {
		return err
	}
	return r.hide(f, dir, func(hidden string) error {
		_, _, err := file.Link(r.ctx, dir, hidden)
		return err
	})
}

func (m *Mount) removeHidden(h *hiddenName) {
	m.as(nil, 0, h.who, h.dir, func(r *request) error {
		_, err := r.file.Remove(r.ctx, h.name, false)
		return repeatable(err)
	})
}
