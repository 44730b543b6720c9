package cache

import (
	"cmp"
	"context"

	"golang.org/x/sync/semaphore"

	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/internal/wire"
)

// gate limits the forwarded changes to one file or directory. A change that is
// blocked occupies a slot until the origin answers Busy, so without a gate one
// blocked file would delay all others.
type gate struct {
	window *semaphore.Weighted
	// probe is held by the one change that finds out whether the file is still blocked.
	probe *semaphore.Weighted
	// blockedBy is the reason in the file's last answer if that was Busy. It is under Cache.mu.
	blockedBy string
}

// gateOf returns the gate of a file that is in use, and what the file is blocked by.
func (c *Cache) gateOf(f *file) (g *gate, blockedBy string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if f.gate == nil {
		f.gate = &gate{window: semaphore.NewWeighted(maxFileChanges), probe: semaphore.NewWeighted(1)}
	}
	return f.gate, f.gate.blockedBy
}

// noteAnswer records whether a change to a file's data or attributes was blocked.
// Changes of names are not noted: what blocks one says nothing of the next.
func (c *Cache) noteAnswer(f *file, reply *wire.Reply) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if f.gate.blockedBy = ""; reply.Status == wire.Busy {
		f.gate.blockedBy = reply.Reason
	}
}

// takeSlot waits until a change to a file may be sent. Changes that are likely
// to be blocked have slots of their own. The caller's claims must be in force,
// so that whoever has a slot waits for the origin alone.
func (c *Cache) takeSlot(ctx context.Context, f *file, change *forwarding) (release func(), err error) {
	g, blockedBy := c.gateOf(f)
	what := cmp.Or(blockedBy, change.blockedBy, c.originState())
	vfs.NoteWait(ctx, what)
	var taken []*semaphore.Weighted
	take := func(slots *semaphore.Weighted) bool {
		if slots.Acquire(ctx, 1) != nil {
			return false
		}
		taken = append(taken, slots)
		return true
	}
	release = func() {
		for _, slots := range taken {
			slots.Release(1)
		}
		taken = nil
	}
	probing := change.blockedBy != "" && !change.editsFile()
	if blockedBy != "" && change.editsFile() {
		if !take(g.probe) {
			return nil, &vfs.WaitError{For: what}
		}
		_, blockedBy = c.gateOf(f)
		if probing = blockedBy != ""; !probing {
			release()
		}
	}
	if probing && take(c.probeSlots) || !probing && take(g.window) && take(c.changeSlots) {
		return release, nil
	}
	release()
	return nil, &vfs.WaitError{For: what}
}
