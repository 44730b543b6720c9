package datapath

import (
	"context"
	"errors"

	"flexsh/datapath/internal/origin"
	"flexsh/datapath/spec"
)

// The methods in this file act on a volume that this node stores and that is
// not a cache. Each can be repeated.

func (n *Node) origin(id string) (*origin.Origin, error) {
	v, err := n.volume(id)
	if err != nil {
		return nil, err
	}
	if v.origin == nil {
		return nil, errors.New("the volume is a cache; run the command on its origin")
	}
	return v.origin, nil
}

// CacheLinks reports on each cache of an origin.
func (n *Node) CacheLinks(id string) ([]spec.CacheLink, error) {
	return query(n.origin, id, (*origin.Origin).CacheLinks)
}

// XLDs lists the XLDs that an origin has granted.
func (n *Node) XLDs(id string) ([]spec.GrantedXLD, error) {
	return query(n.origin, id, (*origin.Origin).XLDs)
}

// Snapshots lists a volume's snapshots, oldest first.
func (n *Node) Snapshots(id string) ([]spec.Snapshot, error) {
	return query(n.origin, id, (*origin.Origin).Snapshots)
}

// CreateSnapshot takes a snapshot with the ID, Name, Comment and Label of s,
// after recalling all dirty data. It fails, naming the cache, if a holder is unreachable.
func (n *Node) CreateSnapshot(ctx context.Context, id string, s spec.Snapshot) error {
	return act(n.origin, id, func(o *origin.Origin) error { return o.CreateSnapshot(ctx, s) })
}

// ModifySnapshot gives the snapshot with s's ID its name, comment and label.
func (n *Node) ModifySnapshot(id string, s spec.Snapshot) error {
	return act(n.origin, id, func(o *origin.Origin) error { return o.ModifySnapshot(s) })
}

// DeleteSnapshot deletes a snapshot.
func (n *Node) DeleteSnapshot(id, snapshotID string) error {
	return act(n.origin, id, func(o *origin.Origin) error { return o.DeleteSnapshot(snapshotID) })
}

// RestoreSnapshot returns a volume to a snapshot, deletes the newer ones and invalidates the caches.
// It does nothing if the volume's last restore had the same once, so a repetition keeps what was written since.
func (n *Node) RestoreSnapshot(ctx context.Context, id, snapshotID, once string) error {
	return act(n.origin, id, func(o *origin.Origin) error { return o.RestoreSnapshot(ctx, snapshotID, once) })
}
