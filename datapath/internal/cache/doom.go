package cache

import "flexsh/datapath/internal/wire"

// doom durably marks the held file, if any, that a change would remove, and
// names it in the change. The origin may then drop the file's dirty data. While
// the change is awaited its claim keeps clients from the name. If the answer is
// never applied the mark does, so that nobody writes to a file that may be gone.
//
// The caller holds the claim on the name, and calls the result when it stops waiting.
func (c *Cache) doom(change *wire.Change) (done func(), err error) {
	var name routeName
	switch change.Op {
	case wire.OpRemove:
		name = routeName{change.Dir, change.Name}
	case wire.OpRename:
		name = routeName{change.ToDir, change.ToName}
	default:
		return func() {}, nil
	}
	c.mu.Lock()
	inode := c.routes.names[name].inode
	if inode == 0 {
		c.mu.Unlock()
		return func() {}, nil
	}
	f := c.use(inode)
	f.removals++
	c.mu.Unlock()
	done = func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		f.removals--
		c.unuse(f)
	}
	err = c.update(func(t *txn) error {
		if r := t.record(inode); r.held() {
			r.Hold.Doomed, change.Doomed, t.mustSync = true, new(r.xld()), true
			t.save(r)
		}
		return nil
	})
	if err != nil {
		done()
		c.resync()
		return nil, err
	}
	return done, nil
}

// inDoubt reports whether a file, whose record may be nil, is doomed by a change
// that nobody awaits. Only a Hello can tell whether it exists.
func (t *txn) inDoubt(r *record) bool {
	t.c.mu.Lock()
	defer t.c.mu.Unlock()
	return t.c.doubts(r)
}

// doubts is inDoubt for a caller that holds mu.
func (c *Cache) doubts(r *record) bool {
	if !r.held() || !r.Hold.Doomed {
		return false
	}
	f := c.files[r.inode()]
	return f == nil || f.removals == 0
}

// reprieve unmarks a file that is known to have outlived the change that doomed it.
func (t *txn) reprieve(xld wire.XLD) {
	if r := t.record(xld.Inode); r.held() && r.xld() == xld && r.Hold.Doomed {
		r.Hold.Doomed = false
		t.save(r)
	}
}

// settleDoubts follows a Hello, which shuts out the changes of earlier sessions:
// the files that are still held were not removed.
func (t *txn) settleDoubts(hello *wire.Hello) {
	for _, xld := range hello.XLDs {
		if t.inDoubt(t.record(xld.Inode)) {
			t.reprieve(xld)
		}
	}
}
