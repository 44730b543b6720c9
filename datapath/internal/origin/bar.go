package origin

import (
	"time"

	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/internal/volume"
)

// bar stops new XLDs in a directory while a listing or a rename of it recalls
// the present ones, which a cache could otherwise replace as fast as they come
// back. It outlasts a call that gives up, since the client will try again.
type bar struct {
	dir vfs.Inode
	by  *peer // nil for the origin's own clients
	// deep is for a rename, which needs every XLD below the directory, even the
	// caller's. A listing needs those of other sites in the directory itself.
	deep bool
}

// raiseBar puts up or prolongs a bar for a call that waits for x. Waiting for a
// cut-off holder bars nothing, as it may never end. The caller holds mu.
func (o *Origin) raiseBar(x *xld, b bar) {
	if x.peer.connected() {
		o.bars[b] = time.Now().Add(holdBackFor)
	}
}

// lowerBars takes down what a call that is no longer blocked, or an earlier try
// of it, has put up. Any other call that still needs such a bar raises it again.
// The caller holds mu.
func (o *Origin) lowerBars(c *call, tx *volume.Tx) {
	delete(o.bars, bar{dir: c.lists, by: c.peer})
	for _, e := range tx.Edits {
		if e.Moved {
			delete(o.bars, bar{dir: e.After.ID.Inode, by: c.peer, deep: true})
		}
	}
}

// barred reports whether a bar keeps a cache from a file's XLD. The caller holds mu.
func (o *Origin) barred(tx *volume.Tx, p *peer, inode vfs.Inode) bool {
	if len(o.bars) == 0 {
		return false
	}
	route, _ := tx.Route(inode) // a file without one gets no XLD anyway
	parent := vfs.RootInode
	if len(route) > 1 {
		parent = route[len(route)-2].Inode
	}
	for b, until := range o.bars {
		if time.Now().Before(until) && (b.deep && passes(route, b.dir) || b.dir == parent && b.by != p) {
			return true
		}
	}
	return false
}
