package origin

import (
	"context"
	"errors"
	"fmt"
	"time"

	"flexsh/datapath/internal/volume"
	"flexsh/datapath/internal/wire"
	"flexsh/datapath/spec"
)

// quietPoll is how often a snapshot or a restore looks whether the caches are done.
const quietPoll = 10 * time.Millisecond

// errAwaitingCaches undoes a snapshot or a restore that must wait.
var errAwaitingCaches = errors.New("waiting for caches")

// Snapshots lists the snapshots, oldest first.
func (o *Origin) Snapshots() (list []spec.Snapshot, err error) {
	err = o.volume.View(func(tx *volume.Tx) error {
		list = tx.Snapshots()
		return nil
	})
	return list, err
}

// CreateSnapshot takes a snapshot that holds every write acknowledged at any
// site before the call. Caches forward their writes until it returns.
func (o *Origin) CreateSnapshot(ctx context.Context, s spec.Snapshot) error {
	defer o.holdGrants(&o.noXLDs)()
	began := time.Now()
	return o.whenQuiet(ctx, func(tx *volume.Tx) ([]*peer, error) {
		if tx.HasSnapshot(s.ID) {
			return nil, nil
		}
		if err := tx.CheckNewSnapshot(s.Name); err != nil {
			return nil, err
		}
		if holders, err := o.recallAll(tx, began); len(holders) > 0 || err != nil {
			return holders, err
		}
		return nil, tx.CreateSnapshot(s)
	})
}

// ModifySnapshot gives the snapshot with s's ID its name, comment and label.
func (o *Origin) ModifySnapshot(s spec.Snapshot) error {
	return o.commit(func(tx *volume.Tx) error { return tx.ModifySnapshot(s) })
}

// DeleteSnapshot deletes a snapshot, if it exists.
func (o *Origin) DeleteSnapshot(id string) error {
	return o.commit(func(tx *volume.Tx) error { tx.DeleteSnapshot(id); return nil })
}

// RestoreSnapshot returns the volume to a snapshot, once no cache has any delegation.
// It does nothing if the last restore had the same once.
func (o *Origin) RestoreSnapshot(ctx context.Context, id, once string) error {
	defer o.holdGrants(&o.noXLDs)()
	defer o.holdGrants(&o.noDelegations)()
	began := time.Now()
	err := o.volume.Update(func(tx *volume.Tx) error {
		if tx.LastRestore() == once {
			return nil
		}
		if !tx.HasSnapshot(id) {
			return volume.ErrNoSnapshot
		}
		for _, p := range o.peers {
			o.demandResync(tx, p)
		}
		return nil
	})
	if err != nil {
		return err
	}
	return o.whenQuiet(ctx, func(tx *volume.Tx) ([]*peer, error) {
		if tx.LastRestore() == once {
			return nil, nil
		}
		awaited, err := o.recallAll(tx, began)
		if err != nil {
			return nil, err
		}
		for _, p := range o.peers {
			if p.Session != 0 && p.Resync {
				awaited = append(awaited, p)
			}
		}
		if len(awaited) > 0 {
			return awaited, nil
		}
		return nil, tx.RestoreSnapshot(id, once)
	})
}

// holdGrants raises one of the counts that stop grants, until the result is called.
func (o *Origin) holdGrants(count *int) (release func()) {
	add := func(n int) {
		o.mu.Lock()
		defer o.mu.Unlock()
		*count += n
	}
	add(1)
	return func() { add(-1) }
}

// recallAll recalls every XLD, and fails if a recall has been declined since began.
func (o *Origin) recallAll(tx *volume.Tx, began time.Time) (holders []*peer, err error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, x := range o.xlds {
		if err := x.declinedSince(began); err != nil {
			return nil, err
		}
	}
	o.recallIdle(tx, wire.EvictNone, func(*xld) bool { return true })
	for _, p := range o.peers {
		for _, cb := range p.pending {
			if cb.xld != nil {
				holders = append(holders, p)
				break
			}
		}
	}
	return holders, nil
}

// whenQuiet repeats step until it waits for no cache, and makes its change
// durable. It fails if a cache that step waits for stays silent.
func (o *Origin) whenQuiet(ctx context.Context, step func(*volume.Tx) (awaited []*peer, err error)) error {
	for start := time.Now(); ; {
		var awaited []*peer
		err := o.commit(func(tx *volume.Tx) (err error) {
			if awaited, err = step(tx); len(awaited) > 0 {
				return errAwaitingCaches
			}
			return err
		})
		if !errors.Is(err, errAwaitingCaches) {
			return err
		}
		if p := o.firstSilent(awaited); p != nil && time.Since(start) > silence {
			return fmt.Errorf(`%s holds delegations and cannot be reached; restore the link, or revoke its XLDs with "vserver locks break" and let its lease lapse`, o.nameOf(p))
		}
		select {
		case <-time.After(quietPoll):
		case <-ctx.Done():
			return fmt.Errorf("stopped while waiting for %s: %w", o.nameOf(awaited[0]), ctx.Err())
		}
	}
}

func (o *Origin) firstSilent(peers []*peer) *peer {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, p := range peers {
		if !p.connected() {
			return p
		}
	}
	return nil
}
