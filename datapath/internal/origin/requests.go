package origin

import (
	"context"
	"errors"
	"time"

	"flexsh/datapath/internal/content"
	"flexsh/datapath/internal/store"
	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/internal/volume"
	"flexsh/datapath/internal/wire"
)

const (
	// patience is how long a cache's request waits before it is answered Busy,
	// which tells the cache why and lets its client give up cleanly.
	patience = time.Second
	// listPage is the most names in one reply to List.
	listPage = 1024
	// smallDirectory is the most names that a failed Lookup brings along, so that
	// the cache can answer later misses itself.
	smallDirectory = 512
)

// Handle answers a request from a cache in the cluster given.
func (o *Origin) Handle(ctx context.Context, clusterID string, req *wire.Request) *wire.Reply {
	cache, err := o.authorize(clusterID, req)
	if err != nil {
		return failure(err)
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	traced := o.traceRequest(cache, req)
	reply, err := o.dispatch(ctx, req)
	if err != nil {
		reply = failure(err)
	}
	if req.Ack == nil {
		if err := o.noteFault(o.store.Sync()); err != nil {
			reply = failure(refuse("%v", err))
		}
	}
	if reply.Stamp == 0 {
		reply.Stamp = o.store.Stamp()
	}
	traced(reply)
	return reply
}

func failure(err error) *wire.Reply {
	if r, ok := errors.AsType[*refusal](err); ok {
		return &wire.Reply{Status: r.status, Reason: r.reason}
	}
	if wait, ok := errors.AsType[*vfs.WaitError](err); ok {
		return &wire.Reply{Status: wire.Busy, Reason: wait.For}
	}
	reply := &wire.Reply{Errno: vfs.ErrnoOf(err), Reason: err.Error()}
	if damage, ok := errors.AsType[*content.DamageError](err); ok {
		reply.Damaged = &damage.Page
	}
	return reply
}

func (o *Origin) dispatch(ctx context.Context, req *wire.Request) (*wire.Reply, error) {
	c, reply := &call{request: req, update: true}, &wire.Reply{}
	// These see no file that anyone else may hold, so they never wait.
	alone := func(op func(*volume.Tx) error) (*wire.Reply, error) {
		return reply, o.noteFault(o.volume.Update(func(tx *volume.Tx) error {
			if err := o.admit(c); err != nil {
				return err
			}
			return op(tx)
		}))
	}
	switch {
	case req.Hello != nil:
		return reply, o.noteFault(o.volume.Update(func(tx *volume.Tx) error { return o.hello(tx, req, reply) }))
	case req.Renew != nil:
		return alone(func(tx *volume.Tx) error {
			o.renew(tx, c.peer, req.Renew, reply)
			reply.Verdicts = o.takeReports(tx, c.peer, req.Renew.Locks, false)
			return nil
		})
	case req.Ack != nil:
		return alone(func(tx *volume.Tx) error { o.acknowledge(tx, c.peer, req.Ack, req.Locks); return nil })
	case req.Decline != nil:
		return alone(func(tx *volume.Tx) error { o.declined(tx, c.peer, req.Decline); return nil })
	case req.Flush != nil:
		return alone(func(tx *volume.Tx) error { return o.flush(tx, c, reply) })
	case req.Paths != nil:
		return alone(func(tx *volume.Tx) error { paths(tx, req.Paths, reply); return nil })
	case req.Lock != nil:
		return reply, o.lockForCache(ctx, c, reply)
	case req.Get != nil:
		return reply, o.get(ctx, c, reply)
	case req.Lookup != nil:
		return reply, o.lookup(ctx, c, reply)
	case req.List != nil:
		return reply, o.list(ctx, c, reply)
	case req.Acquire != nil:
		return reply, o.acquire(ctx, c, reply)
	case req.Salvage != nil:
		return reply, o.salvage(c, reply)
	case req.Xattrs != nil:
		return reply, o.xattrs(c, reply)
	case req.Change != nil:
		return o.forwarded(ctx, c)
	}
	return reply, nil
}

// reveal runs op, and replies with the items of the files it returns.
func (o *Origin) reveal(ctx context.Context, c *call, reply *wire.Reply, op func(*volume.Tx) ([]*volume.Inode, error)) error {
	var files []*volume.Inode
	return o.run(ctx, c, func(tx *volume.Tx) (err error) {
		*reply = wire.Reply{}
		files, err = op(tx)
		return err
	}, func(tx *volume.Tx) error {
		err := o.addItems(tx, c, reply, files...)
		if last := len(files) - 1; err == nil && len(c.waitsOn) > 0 && reply.Items[last].Delegation != 0 {
			bringWhole(tx, files[last], c.request.Room, reply)
		}
		return err
	})
}

// bringWhole adds a file to a reply that has room for it. Damage is left for a read to meet.
func bringWhole(tx *volume.Tx, in *volume.Inode, room uint64, reply *wire.Reply) {
	if in.Type == vfs.Regular && in.Used > 0 && in.Size <= min(room, vfs.MaxIO) {
		if data, err := tx.ReadData(in, content.Range{End: in.Size}, wire.NewData); err == nil && len(data) > 0 {
			reply.Whole, reply.Data = in.ID.Inode, data
		}
	}
}

func (o *Origin) addItems(tx *volume.Tx, c *call, reply *wire.Reply, files ...*volume.Inode) error {
	for _, in := range files {
		item, err := o.item(tx, c, in)
		if err != nil {
			return err
		}
		reply.Items = append(reply.Items, item)
	}
	return nil
}

func live(inode vfs.Inode) vfs.FileID { return vfs.FileID{Inode: inode} }

// readRange puts a file's data in r, as far as the file goes, into a reply. The
// cache checks its clients' permissions.
func readRange(tx *volume.Tx, in *volume.Inode, r content.Range, reply *wire.Reply) (err error) {
	if r.Len() > vfs.MaxIO {
		return vfs.ErrInvalid
	}
	if in.Type != vfs.Regular || r.Empty() {
		return nil
	}
	if reply.ZeroTo = tx.HoleEnd(in, r); reply.ZeroTo == 0 {
		reply.Data, err = tx.ReadData(in, r, wire.NewData)
	}
	return err
}

func (o *Origin) get(ctx context.Context, c *call, reply *wire.Reply) error {
	get := c.request.Get
	c.update = false
	return o.reveal(ctx, c, reply, func(tx *volume.Tx) ([]*volume.Inode, error) {
		in, err := tx.Inode(live(get.XLD.Inode))
		if err == nil {
			err = readRange(tx, in, get.Range, reply)
		}
		if !get.Range.Empty() {
			tx.Use = volume.Use{Inode: get.XLD.Inode, Access: vfs.ReadAccess}
		}
		return []*volume.Inode{in}, err
	})
}

func directory(tx *volume.Tx, inode vfs.Inode) (*volume.Inode, error) {
	dir := tx.Peek(inode)
	if dir == nil {
		return nil, vfs.ErrStale
	}
	return dir, dir.CheckDir(vfs.Cred{}, 0)
}

func nameIn(dir vfs.Inode, e vfs.Entry) wire.Name {
	return wire.Name{Dir: dir, Name: e.Name, Inode: e.File.Inode, Cookie: e.Cookie}
}

func (o *Origin) lookup(ctx context.Context, c *call, reply *wire.Reply) error {
	lookup := c.request.Lookup
	return o.reveal(ctx, c, reply, func(tx *volume.Tx) ([]*volume.Inode, error) {
		dir, err := directory(tx, lookup.Dir)
		if err != nil {
			return nil, err
		}
		e, found := tx.Entry(dir.ID, lookup.Name)
		reply.Names = []wire.Name{nameIn(lookup.Dir, e)}
		if found {
			in, err := tx.Inode(e.File)
			return []*volume.Inode{dir, in}, err
		}
		if all, eof := tx.Entries(dir.ID, 0, smallDirectory); eof {
			reply.Names, reply.EOF = nil, true
			for _, e := range all {
				reply.Names = append(reply.Names, nameIn(lookup.Dir, e))
			}
		}
		return []*volume.Inode{dir}, nil
	})
}

func (o *Origin) list(ctx context.Context, c *call, reply *wire.Reply) error {
	list := c.request.List
	c.lists = list.Dir
	return o.reveal(ctx, c, reply, func(tx *volume.Tx) ([]*volume.Inode, error) {
		dir, err := directory(tx, list.Dir)
		if err != nil {
			return nil, err
		}
		files := []*volume.Inode{dir}
		var entries []vfs.Entry
		entries, reply.EOF = tx.Entries(dir.ID, list.Cookie, listPage)
		for _, e := range entries {
			reply.Names = append(reply.Names, nameIn(list.Dir, e))
			if in := o.listed(tx, c, e); in != nil {
				files = append(files, in)
			}
		}
		return files, nil
	})
}

func (o *Origin) acquire(ctx context.Context, c *call, reply *wire.Reply) error {
	inode := c.request.Acquire.Inode
	var in *volume.Inode
	return o.run(ctx, c, func(tx *volume.Tx) (err error) {
		if c.acquire = 0; !o.offersXLD(tx, c, inode) {
			return nil
		}
		if in, err = tx.Inode(live(inode)); err != nil {
			return err
		}
		c.acquire = inode
		return in.CheckRegular()
	}, func(tx *volume.Tx) error {
		if c.acquire == 0 {
			return nil
		}
		if o.olderWaiter(c, inode) {
			if c.yielded {
				return nil // that site waits for more than this file, so this write is forwarded
			}
			c.yielded = true
			return &blocked{what: "another site's turn at the file", pause: yieldFor}
		}
		if err := o.addItems(tx, c, reply, in); err != nil {
			return err
		}
		o.grantXLD(tx, c, &reply.Items[0], reply)
		return nil
	})
}

func (o *Origin) flush(tx *volume.Tx, c *call, reply *wire.Reply) error {
	f := c.request.Flush
	x := o.held(c.peer, f.XLD)
	if x == nil {
		reply.Lost = []wire.Lost{o.lost(tx, c.peer, f.XLD)}
		return nil
	}
	if f.Round < x.Round {
		return refuse("a later flush of the file has begun")
	}
	change := volume.Flush{Extents: f.Extents, Data: c.request.Data, Attr: f.Attr}
	if f.Round > x.Round {
		change.Cut = f.Cut
		record := x.xldRecord
		record.Round = f.Round
		store.Save(tx.Tx, xldKey(x.inode), &record)
		tx.OnCommit(func() { x.Round = f.Round })
	}
	if err := tx.Apply(x.inode, change); err != nil || !f.Return {
		return err
	}
	o.takeLastReport(tx, c.peer, x.inode, c.request.Locks, false)
	o.dropXLD(tx, x)
	return o.addItems(tx, c, reply, tx.Peek(x.inode))
}

// salvage ignores any XLD: what a holder has not flushed cannot be part of an older version.
func (o *Origin) salvage(c *call, reply *wire.Reply) error {
	s := c.request.Salvage
	return o.noteFault(o.volume.View(func(tx *volume.Tx) (err error) {
		if err := o.admit(c); err != nil {
			return err
		}
		in := tx.Peek(s.Copy.Inode)
		if in == nil {
			reply.Changed, reply.ZeroTo = []content.Range{content.From(s.Range.Start)}, content.Endless
			return nil
		}
		var damaged []content.Range
		if err = readRange(tx, in, s.Range, reply); errors.Is(o.noteFault(err), store.ErrDamaged) {
			reply.Data, damaged, err = tx.SalvageData(in, s.Range)
		}
		told := content.Range{Start: s.Range.Start, End: max(s.Range.End, reply.ZeroTo)}
		reply.Changed = content.Union(append(damaged, tx.ChangedSince(in, told, s.Copy.Version)...))
		return err
	}))
}
