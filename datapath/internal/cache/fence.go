package cache

import (
	"maps"

	"flexsh/datapath/internal/vfs"
)

// fences keep a reply that was overtaken from granting what has since been
// taken away. A file's fence rejects items stamped at or before it. Only a
// request that was under way when the fence went up can bring such an item, so
// the fence comes down when the last of those has ended.
type fences struct {
	byFile map[vfs.Inode]fence
	// latest is the highest of the origin's stamps seen.
	latest uint64
	// tick orders fences and requests, and underWay holds the requests' ticks.
	tick     uint64
	underWay map[uint64]bool
}

type fence struct {
	stamp, tick uint64
}

func newFences() fences {
	return fences{byFile: map[vfs.Inode]fence{}, underWay: map[uint64]bool{}}
}

func (f *fences) raise(inode vfs.Inode, stamp uint64) {
	f.latest = max(f.latest, stamp)
	f.byFile[inode] = fence{stamp: max(stamp, f.byFile[inode].stamp), tick: f.tick}
}

func (f *fences) prune() {
	oldest := f.tick + 1
	for tick := range f.underWay {
		oldest = min(oldest, tick)
	}
	maps.DeleteFunc(f.byFile, func(_ vfs.Inode, up fence) bool { return up.tick < oldest })
}

// beginRequest keeps fences up until the result is called.
func (c *Cache) beginRequest() (end func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.fences.tick++
	tick := c.fences.tick
	c.fences.underWay[tick] = true
	return func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		delete(c.fences.underWay, tick)
	}
}

// fence rejects a file's items up to a stamp.
func (c *Cache) fence(inode vfs.Inode, stamp uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.fences.raise(inode, stamp)
}

// fenceAll rejects every item of a file that is older than something already seen.
func (c *Cache) fenceAll(inode vfs.Inode) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.fences.raise(inode, c.fences.latest)
}

// admits reports whether an item belongs to this session and is past its file's fence.
func (c *Cache) admits(inode vfs.Inode, stamp uint64) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.link.session != 0 && stamp > c.link.session && stamp > c.fences.byFile[inode].stamp
}
