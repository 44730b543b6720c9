package cache

import (
	"context"
	"slices"

	"flexsh/datapath/internal/content"
	"flexsh/datapath/internal/vfs"
)

// file is the work under way on one file. It is under Cache.mu, and exists
// only while something uses it.
type file struct {
	inode vfs.Inode
	users int

	claims  []*claim // oldest first
	fetches []*fetch
	// removals counts the awaited changes that have doomed the file.
	removals int
	gate     *gate // made by the first change that is forwarded

	flushing  chan struct{} // a lock: holds a token during a flush round
	frozen    int           // flushes that keep writers out
	wanted    flushGoal     // for the background flusher
	flusher   bool          // whether that is running
	returning *handBack     // nil if none is under way
	flushErr  error         // why the last attempt to flush failed
}

// use returns a file's state, to be given to unuse. The caller holds mu.
func (c *Cache) use(inode vfs.Inode) *file {
	f := c.files[inode]
	if f == nil {
		f = &file{inode: inode, flushing: make(chan struct{}, 1)}
		c.files[inode] = f
	}
	f.users++
	return f
}

// unuse is called with mu held.
func (c *Cache) unuse(f *file) {
	if f.users--; f.users == 0 {
		delete(c.files, f.inode)
	}
}

// claim marks the part of a file that one of the cache's own requests may
// change: a name in a directory, or a range, where the whole file stands for
// its attributes. Overlapping requests go to the origin one after another.
type claim struct {
	inode vfs.Inode
	name  string
	span  content.Range
	*stake
}

// stake is one request's claims.
type stake struct {
	done chan struct{}
	sent sending // under Cache.mu
}

// sending is what a stake's request has put on its way to the origin.
type sending int

const (
	sentNothing sending = iota
	sentAcquire         // changes nothing, so what is cached stays good
	sentChange          // reads wait, since other sites can see a change before its reply is here
)

func nameClaim(dir vfs.Inode, name string) *claim { return &claim{inode: dir, name: name} }

func rangeClaim(inode vfs.Inode, span content.Range) *claim { return &claim{inode: inode, span: span} }

func fileClaim(inode vfs.Inode) *claim { return rangeClaim(inode, content.From(0)) }

func (cl *claim) overlaps(other *claim) bool {
	return cl.name != "" && cl.name == other.name || !cl.span.Within(other.span).Empty()
}

// claimsOn returns the claims on a file that are chosen. The caller holds mu.
func (c *Cache) claimsOn(inode vfs.Inode, chosen func(*claim) bool) (found []*claim) {
	if f := c.files[inode]; f != nil {
		for _, cl := range f.claims {
			if chosen(cl) {
				found = append(found, cl)
			}
		}
	}
	return found
}

func (c *Cache) awaitEach(ctx context.Context, claims []*claim) error {
	for _, cl := range claims {
		if err := c.await(ctx, cl.done, "an earlier change of the file to be answered by "+c.originState()); err != nil {
			return err
		}
	}
	return nil
}

// sentClaims returns the chosen claims on a file whose requests are of a kind and on their way.
func (c *Cache) sentClaims(inode vfs.Inode, kind sending, chosen func(*claim) bool) []*claim {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.claimsOn(inode, func(cl *claim) bool { return cl.sent == kind && chosen(cl) })
}

// awaitClaims waits for the chosen changes of a file that have been sent, and not for later ones.
func (c *Cache) awaitClaims(ctx context.Context, inode vfs.Inode, chosen func(*claim) bool) error {
	return c.awaitEach(ctx, c.sentClaims(inode, sentChange, chosen))
}

func anyClaim(*claim) bool { return true }

// markSent must come before the stake's request is sent.
func (c *Cache) markSent(s *stake, kind sending) {
	c.mu.Lock()
	defer c.mu.Unlock()
	s.sent = kind
}

// stake makes all the claims at once, so that no two callers wait for each
// other, and waits for the earlier ones that they overlap.
func (c *Cache) stake(ctx context.Context, claims ...*claim) (s *stake, release func(), err error) {
	s = &stake{done: make(chan struct{})}
	var earlier []*claim
	c.mu.Lock()
	for _, cl := range claims {
		earlier = append(earlier, c.claimsOn(cl.inode, cl.overlaps)...)
	}
	for _, cl := range claims {
		f := c.use(cl.inode)
		f.claims = append(f.claims, &claim{inode: cl.inode, name: cl.name, span: cl.span, stake: s})
	}
	c.mu.Unlock()
	release = func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		for _, cl := range claims {
			f := c.files[cl.inode]
			f.claims = slices.DeleteFunc(f.claims, func(other *claim) bool { return other.stake == s })
			c.unuse(f)
		}
		close(s.done)
	}
	if err := c.awaitEach(ctx, earlier); err != nil {
		release()
		return nil, nil, err
	}
	return s, release, nil
}
