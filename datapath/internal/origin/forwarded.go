package origin

import (
	"context"
	"errors"

	"flexsh/datapath/internal/store"
	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/internal/volume"
	"flexsh/datapath/internal/wire"
)

// errAnswered stops a change whose reply is stored already.
var errAnswered error = &refusal{wire.Refused, "the change has been answered"}

// forwarded carries out a cache's change at most once. Every outcome is stored,
// failures too: the cache takes the reply as final, so a late duplicate must
// not succeed where the first attempt did not.
func (o *Origin) forwarded(ctx context.Context, c *call) (*wire.Reply, error) {
	change := c.request.Change
	var reply *wire.Reply
	checkNew := func(tx *volume.Tx) error {
		if change.ID < c.peer.Floor {
			return refuse("the change is a late duplicate")
		}
		if stored := store.Load[wire.Reply](tx.Tx, replyKey(c.peer, change.ID)); stored != nil {
			reply = stored
			return errAnswered
		}
		return nil
	}
	var existing *volume.Inode
	err := o.run(ctx, c, func(tx *volume.Tx) (err error) {
		if err = checkNew(tx); err == nil {
			existing, err = o.apply(tx, change, c.request.Data)
		}
		return err
	}, func(tx *volume.Tx) error {
		reply = &wire.Reply{}
		if err := o.describeChange(tx, c, reply, existing); err != nil {
			return err
		}
		remember(tx, c.peer, change, reply)
		return nil
	})
	if _, refused := errors.AsType[*refusal](err); err != nil && !refused {
		reply = failure(err)
		err = o.volume.Update(func(tx *volume.Tx) error {
			if err := o.admit(c); err != nil {
				return err
			}
			if err := checkNew(tx); err != nil {
				return err
			}
			remember(tx, c.peer, change, reply)
			return nil
		})
	}
	if err == nil || errors.Is(err, errAnswered) {
		return reply, nil
	}
	if _, refused := errors.AsType[*refusal](err); !refused {
		err = refuse("%v", err)
	}
	return nil, err
}

func replyKey(p *peer, id uint64) string { return store.Key(replyTable, p.Slot, id) }

// remember stores a reply, and drops those that the cache has received.
func remember(tx *volume.Tx, p *peer, change *wire.Change, reply *wire.Reply) {
	reply.Stamp = tx.Stamp()
	store.Save(tx.Tx, replyKey(p, change.ID), reply)
	floor := min(change.Floor, change.ID)
	if floor <= p.Floor {
		return
	}
	for key := range tx.Scan(store.Key(replyTable, p.Slot), replyKey(p, p.Floor)) {
		if store.Number(key, 1) >= floor {
			break
		}
		tx.Delete(key)
	}
	p.change(tx, func(r *peerRecord) { r.Floor = floor })
}

// apply makes a change. For a create that found the file there, it returns that file.
func (o *Origin) apply(tx *volume.Tx, ch *wire.Change, data []byte) (existing *volume.Inode, err error) {
	switch {
	case ch.Op == wire.OpWrite:
		_, err = o.write(tx, ch.Who, live(ch.File), ch.Offset, data)
	case ch.Op == wire.OpSetAttr && ch.Set != nil:
		err = o.setAttr(tx, ch.Who, live(ch.File), ch.Set)
	case ch.Op == wire.OpCreate && ch.New != nil:
		file := *ch.New
		if _, exists := tx.Entry(live(ch.Dir), ch.Name); exists {
			// The cache truncates in a second step, once it knows which file that is.
			file.Set.Size = nil
			return o.create(tx, ch.Who, live(ch.Dir), ch.Name, &file)
		}
		_, err = o.create(tx, ch.Who, live(ch.Dir), ch.Name, &file)
	case ch.Op == wire.OpLink:
		_, err = tx.Link(ch.Who, live(ch.File), live(ch.Dir), ch.Name)
	case ch.Op == wire.OpRemove:
		err = tx.Remove(ch.Who, live(ch.Dir), ch.Name, ch.IsDir)
	case ch.Op == wire.OpRename:
		err = tx.Rename(ch.Who, live(ch.Dir), ch.Name, live(ch.ToDir), ch.ToName)
	default:
		err = vfs.ErrInvalid
	}
	return nil, err
}

// describeChange fills the reply with every file changed and every name involved.
func (o *Origin) describeChange(tx *volume.Tx, c *call, reply *wire.Reply, existing *volume.Inode) error {
	change := c.request.Change
	var files []*volume.Inode
	for _, e := range tx.Edits {
		files = append(files, &e.After)
	}
	if existing != nil {
		files = append(files, existing)
	}
	for _, name := range []wire.Name{{Dir: change.Dir, Name: change.Name}, {Dir: change.ToDir, Name: change.ToName}} {
		dir := tx.Peek(name.Dir)
		if dir == nil || dir.Type != vfs.Directory {
			continue
		}
		e, _ := tx.Entry(dir.ID, name.Name)
		reply.Names = append(reply.Names, nameIn(name.Dir, e))
		if tx.EditOf(name.Dir) == nil {
			files = append(files, dir)
		}
	}
	if err := o.addItems(tx, c, reply, files...); err != nil {
		return err
	}
	for i, e := range tx.Edits {
		if change.WantXLD && e.Before == nil && e.After.Type == vfs.Regular && o.offersXLD(tx, c, e.After.ID.Inode) {
			o.grantXLD(tx, c, &reply.Items[i], reply)
		}
	}
	return nil
}
