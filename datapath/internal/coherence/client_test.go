package coherence

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"flexsh/datapath/internal/vfs"
)

const (
	slotBytes = 6000
	// patience is the deadline of a client's call. After twice that it stops listening.
	patience = 700 * time.Millisecond
)

var (
	// A file's first slots share a page. The last is fetched apart from them, and is cleared by truncation.
	slotOffsets = []uint64{0, slotBytes, 66000}
	lastSlot    = len(slotOffsets) - 1
	// A name's value is the owner of its file.
	sharedNames = []string{"x", "y"}

	errUnanswered = errors.New("no answer came")
)

func slotOf(file vfs.FileID, slot int) register {
	return register{file.Inode, fmt.Sprint("slot ", slot)}
}
func ownerOf(file vfs.FileID) register { return register{file.Inode, "owner"} }

// client works on the registers from one site, one call at a time.
type client struct {
	*schedule
	at  *site
	rng *rand.Rand
}

type call func(context.Context, vfs.FS) error

// attempt makes a call. What the call stores may be used only if the error is nil.
func (c *client) attempt(do call) (interval, error) {
	began, result := time.Now(), make(chan error, 1)
	s := interval{site: c.at, life: c.at.running.Load(), call: c.now(), at: began.Sub(c.began)}
	if s.life.on.Err() != nil {
		return s, &vfs.WaitError{For: "the site to start"}
	}
	fs := s.life.FS
	if c.sabotage == skipSync {
		fs = hasty{fs}
	}
	c.calls.Go(func() {
		ctx, cancel := context.WithTimeout(c.ctx, patience)
		defer cancel()
		result <- do(ctx, fs)
	})
	err := errUnanswered
	select {
	case err = <-result:
	case <-time.After(2 * patience):
	}
	if s.end, s.lapsed = c.now(), c.watches[c.at].lapsedSince(began); s.life.on.Err() != nil {
		return s, errUnanswered
	}
	if isAnswer(err) {
		c.count(countCompleted)
		c.count(countCompleted + " at " + c.at.name)
	} else if !isWait(err) && !errors.Is(err, errUnanswered) && !c.troubledSince(began) {
		c.complain("%v: with every disk sound, a call at %s failed: %v", s.at, c.at.name, err)
	}
	return s, err
}

func isAnswer(err error) bool {
	return err == nil || errors.Is(err, vfs.ErrExist) || errors.Is(err, vfs.ErrNotFound) || errors.Is(err, vfs.ErrStale) || errors.Is(err, vfs.ErrLocked)
}

func isWait(err error) bool {
	_, waits := errors.AsType[*vfs.WaitError](err)
	return waits
}

// change records a change, and reports whether it surely took effect. A call
// that says that it changed nothing is held to that. One that times out, or
// fails in any other way, has an unknown outcome.
func (c *client) change(r register, v verb, value uint64, do call) bool {
	s, err := c.attempt(do)
	op := operation{s, r, v, value}
	switch {
	case err == nil:
	case errors.Is(err, vfs.ErrExist) && v == creates:
		op.verb, op.value = findsTaken, 0
	case errors.Is(err, vfs.ErrNotFound) && v == removes:
		op.verb, op.lapsed = reads, false
	case isWait(err), errors.Is(err, vfs.ErrLocked), vfs.ErrnoOf(err) == vfs.ErrNoSpace, errors.Is(err, vfs.ErrStale) && !c.isLasting(r.file):
		return false
	case isAnswer(err):
		c.complain("%v: %s %s %+v and is told: %v", s.at, c.at.name, v, r, err)
		return false
	default:
		op.end = never
		c.count(countUnknown)
	}
	c.record(op)
	return err == nil
}

// sighting is a register's value, as a call returned it.
type sighting struct {
	register
	value uint64
}

type look func(context.Context, vfs.FS) ([]sighting, error)

// observe records what a call saw, and reports whether it was answered.
func (c *client) observe(do look) bool {
	var seen []sighting
	s, err := c.attempt(func(ctx context.Context, fs vfs.FS) (err error) {
		seen, err = do(ctx, fs)
		return err
	})
	if err == nil {
		for _, each := range seen {
			c.record(operation{s, each.register, reads, each.value})
		}
	}
	return err == nil
}

func slotFilled(value uint64) []byte {
	return bytes.Repeat(binary.BigEndian.AppendUint64(nil, value), slotBytes/8)
}

func (c *client) writeSlot(file vfs.FileID, slot int) {
	value, stable := c.serial.Add(1), c.rng.IntN(3) > 0
	c.change(slotOf(file, slot), writes, value, func(ctx context.Context, fs vfs.FS) error {
		written, err := fs.Write(ctx, vfs.Cred{}, file, slotOffsets[slot], slotFilled(value), stable)
		if err != nil || written.Stable {
			return err
		}
		time.Sleep(time.Millisecond)
		if verifier, err := fs.Commit(ctx, file); err != nil || verifier != written.Verifier {
			return errUnanswered
		}
		return nil
	})
}

func (s *schedule) readingSlot(file vfs.FileID, slot int) look {
	return func(ctx context.Context, fs vfs.FS) ([]sighting, error) {
		buf := make([]byte, slotBytes)
		n, _, err := fs.Read(ctx, vfs.Cred{}, file, slotOffsets[slot], buf)
		clear(buf[n:])
		value := binary.BigEndian.Uint64(buf)
		if err == nil && (n%slotBytes != 0 || !bytes.Equal(buf, slotFilled(value))) {
			s.complain("%d bytes read from %+v are not those of one write", n, slotOf(file, slot))
		}
		return []sighting{{slotOf(file, slot), value}}, err
	}
}

func readingOwner(file vfs.FileID) look {
	return func(ctx context.Context, fs vfs.FS) ([]sighting, error) {
		attr, err := fs.GetAttr(ctx, file)
		return []sighting{{ownerOf(file), uint64(attr.UID)}}, err
	}
}

// lookingUp stores the file that it finds.
func lookingUp(dir vfs.FileID, name string, file *vfs.FileID) look {
	return func(ctx context.Context, fs vfs.FS) ([]sighting, error) {
		attr, err := fs.Lookup(ctx, vfs.Cred{}, dir, name)
		if *file = attr.ID; errors.Is(err, vfs.ErrNotFound) {
			err = nil
		}
		return []sighting{{register{part: name}, uint64(attr.UID)}}, err
	}
}

func (s *schedule) listing(ctx context.Context, fs vfs.FS) (seen []sighting, err error) {
	list, err := fs.ReadDir(ctx, vfs.Cred{}, s.dir, 0, 100, true)
	for _, name := range sharedNames {
		i := slices.IndexFunc(list.Entries, func(e vfs.Entry) bool { return e.Name == name })
		if i < 0 && list.EOF {
			seen = append(seen, sighting{register{part: name}, 0})
		} else if i >= 0 && list.Entries[i].Attr != nil {
			seen = append(seen, sighting{register{part: name}, uint64(list.Entries[i].Attr.UID)})
		}
	}
	for _, e := range list.Entries {
		if s.isLasting(e.File.Inode) && e.Attr != nil {
			seen = append(seen, sighting{ownerOf(e.File), uint64(e.Attr.UID)})
		}
	}
	return seen, err
}

// everything returns a look at each lasting register, live or in a snapshot.
func (s *schedule) everything(snapshot uint32) (looks []look) {
	for _, file := range s.files {
		file.Snapshot = snapshot
		for slot := range slotOffsets {
			looks = append(looks, s.readingSlot(file, slot))
		}
		looks = append(looks, readingOwner(file))
	}
	for _, name := range sharedNames {
		looks = append(looks, lookingUp(vfs.FileID{Inode: s.dir.Inode, Snapshot: snapshot}, name, new(vfs.FileID)))
	}
	return looks
}

func (c *client) setAttr(r register, file vfs.FileID, value uint64, set vfs.SetAttr) {
	c.change(r, writes, value, func(ctx context.Context, fs vfs.FS) error { return last(fs.SetAttr(ctx, vfs.Cred{}, file, set)) })
}

func (c *client) useFile(file vfs.FileID) {
	switch slot, n := c.rng.IntN(len(slotOffsets)), c.rng.IntN(20); {
	case n < 8:
		c.writeSlot(file, slot)
	case n < 16:
		c.observe(c.readingSlot(file, slot))
	case n < 17:
		c.setAttr(slotOf(file, lastSlot), file, 0, vfs.SetAttr{Size: &slotOffsets[lastSlot]})
	case n < 18:
		value := c.serial.Add(1)
		c.setAttr(ownerOf(file), file, value, vfs.SetAttr{UID: new(uint32(value))})
	default:
		c.observe(readingOwner(file))
	}
}

// stir does something to a file that changes no register, but recalls, evicts or flushes it.
func (c *client) stir(file vfs.FileID) {
	root, names := vfs.Cred{}, []string{"dir", "moved"}
	from := c.rng.IntN(2)
	filler := func(offset uint64, length int) call {
		return func(ctx context.Context, fs vfs.FS) error {
			return last(fs.Write(ctx, root, file, offset, make([]byte, length), true))
		}
	}
	stirs := []call{
		func(ctx context.Context, fs vfs.FS) error {
			return third(fs.Rename(ctx, root, vfs.Root(), names[from], vfs.Root(), names[1-from]))
		},
		func(ctx context.Context, fs vfs.FS) error { return third(fs.Link(ctx, root, file, c.dir, "link")) },
		func(ctx context.Context, fs vfs.FS) error { return last(fs.Remove(ctx, root, c.dir, "link", false)) },
		func(ctx context.Context, fs vfs.FS) error {
			return last(fs.SetAttr(ctx, root, file, vfs.SetAttr{DOS: new(uint32(from))}))
		},
		filler(2*slotBytes, int(slotOffsets[lastSlot]-2*slotBytes)),
	}
	if c.rng.IntN(4) == 0 {
		stirs = append(stirs, filler(slotOffsets[lastSlot]+slotBytes, vfs.MaxIO)) // its flush takes several messages
	}
	_, _ = c.attempt(oneOf(c.rng, stirs...)) // attempt complains of any error that nothing explains
}

// useLocked uses a file under a lock, which the referee compares with all others.
func (c *client) useLocked(file vfs.FileID) {
	l := &locker{site: c.at, referee: &c.referee, name: fmt.Sprint("owner", c.serial.Add(1)), rng: c.rng, file: file}
	send := func(lock vfs.Lock) error {
		lock.Owner = vfs.Owner{Client: l.client(), Name: l.name}
		return last(c.attempt(func(ctx context.Context, fs vfs.FS) error { return fs.Lock(ctx, file, lock, vfs.Take) }))
	}
	lock := l.choose()
	if send(lock) == nil {
		c.count(countLocks)
		l.believe(&lock)
		c.useFile(file)
		time.Sleep(oneOf(c.rng, 0, 0, burstEvery))
		l.believe(nil)
	}
	for send(releaseOf(lock)) != nil && sleep(c.ctx, 100*time.Millisecond) {
	}
}

// create makes a file whose owner is value, and writes to it.
func (c *client) create(name string, value uint64) bool {
	var made vfs.Attr
	created := c.change(register{part: name}, creates, value, func(ctx context.Context, fs vfs.FS) (err error) {
		made, _, err = fs.Create(ctx, vfs.Cred{}, c.dir, name, vfs.NewFile{Type: vfs.Regular, Set: vfs.SetAttr{UID: new(uint32(value))}})
		return err
	})
	if created {
		c.writeSlot(made.ID, 0)
	}
	return created
}

func (c *client) useName(name string) {
	switch value, n := c.serial.Add(1), c.rng.IntN(8); n {
	case 0:
		c.create(name, value)
	case 1:
		c.change(register{part: name}, removes, 0, func(ctx context.Context, fs vfs.FS) error {
			return last(fs.Remove(ctx, vfs.Cred{}, c.dir, name, false))
		})
	case 2:
		if draft := fmt.Sprint("draft", value); c.create(draft, value) {
			c.change(register{part: name}, writes, value, func(ctx context.Context, fs vfs.FS) error {
				return third(fs.Rename(ctx, vfs.Cred{}, c.dir, draft, c.dir, name))
			})
		}
	case 3:
		c.observe(c.listing)
	default:
		file := new(vfs.FileID)
		if !c.observe(lookingUp(c.dir, name, file)) || file.Inode == 0 {
			return
		}
		if n == 4 {
			c.writeSlot(*file, 0)
		} else {
			c.observe(c.readingSlot(*file, 0))
		}
	}
}

// work runs until ctx ends. All clients wake together, so that their calls meet,
// and each favours its site's own file, so that XLDs stay long enough to hold dirty data.
func (c *client) work(ctx context.Context) {
	own := c.files[slices.Index(c.sites, c.at)]
	for sleep(ctx, c.untilBurst()+time.Duration(c.rng.IntN(4))*time.Millisecond) {
		contested := c.files[int(time.Since(c.began)/burstEvery/3)%len(c.files)]
		for range c.rng.IntN(5) {
			switch n := c.rng.IntN(20); {
			case n < 7:
				c.useFile(own)
			case n < 9 && c.sabotage == noSabotage:
				c.useLocked(c.lockedFile())
			case n < 13:
				c.useFile(contested)
			case n < 14:
				c.stir(own)
			case n < 16:
				c.useFile(c.files[c.rng.IntN(len(c.files))])
			default:
				c.useName(sharedNames[c.rng.IntN(len(sharedNames))])
			}
		}
	}
}
