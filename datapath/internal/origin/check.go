package origin

import (
	"context"

	"flexsh/datapath/internal/content"
	"flexsh/datapath/internal/store"
	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/internal/volume"
	"flexsh/datapath/spec"
)

// Check verifies the volume's structure, space, delegations and pages, while it goes on serving.
func (o *Origin) Check(ctx context.Context, report func(spec.Progress)) (spec.CheckReport, error) {
	a, inForce := &content.Audit{Report: report}, map[vfs.Inode]uint64{}
	err := o.volume.Check(ctx, a, func() {
		for inode, x := range o.xlds {
			inForce[inode] = x.Epoch
		}
	}, func(tx *volume.Tx) { checkDelegations(tx, a, inForce) })
	return a.CheckReport, err
}

// checkDelegations is given the epochs of the XLDs that the origin acts on.
func checkDelegations(tx *volume.Tx, a *content.Audit, inForce map[vfs.Inode]uint64) {
	peers := map[uint64]*peer{}
	for key, record := range store.Records[peerRecord](tx.Tx, peerTable, "") {
		if peers[record.Slot] = newPeer(key[len(peerTable):], *record); record.Settled > record.Granted {
			a.Notef("", "a cache has settled %d bytes of credit and was granted %d", record.Settled, record.Granted)
		}
	}
	for key, x := range store.Records[xldRecord](tx.Tx, xldTable, "") {
		inode := vfs.Inode(store.Number(key, 0))
		switch {
		case peers[x.Slot] == nil || inForce[inode] != x.Epoch:
			a.Notef(x.Route.Path(), "its stored XLD is not in force")
		case !leadsTo(tx, x.Route, inode):
			a.Notef(x.Route.Path(), "the path in its XLD does not lead to it")
		}
		delete(inForce, inode)
		for key, value := range tx.Scan(store.Key(delegationTable, uint64(inode)), "") {
			if p := peers[store.Number(key, 1)]; p != nil && p.covers(store.Uint(value)) {
				a.Notef(x.Route.Path(), "it has both an XLD and a data delegation")
			}
		}
	}
	for inode := range inForce {
		a.Notef(tx.Path(inode), "its XLD is not stored")
	}
}

func leadsTo(tx *volume.Tx, route volume.Route, inode vfs.Inode) bool {
	at := vfs.RootInode
	for _, step := range route {
		if e, _ := tx.Entry(live(at), step.Name); e.File.Inode != step.Inode {
			return false
		}
		at = step.Inode
	}
	return at == inode
}
