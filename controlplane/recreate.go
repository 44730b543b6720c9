package controlplane

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"flexsh/controlplane/internal/state"
	"flexsh/controlplane/model"
	"flexsh/raftstore"
)

// salvage returns a stopped member's identity, brought up to the end of its log.
func salvage(dir string) (identity, error) {
	id, err := loadIdentity(dir)
	if err != nil {
		return id, err
	}
	m, err := id.machine()
	if err == nil {
		err = cmp.Or(raftstore.Salvage(filepath.Join(dir, id.RaftDir), m), m.Err())
	}
	id.Genesis = m.Begin().Image()
	return id, err
}

// recreation returns the identity that a recreation starts from. Own is the zero value for an applicant.
func recreation(dir string, addr netip.Addr, own identity, r model.Recreate) (id identity, err error) {
	applicant := own.Node == ""
	if id = own; r.Backup != "" {
		id, err = loadBackup(dir, r.Backup)
	}
	switch {
	case err != nil:
		return id, err
	case applicant && r.Backup == "":
		return id, model.Errorf(model.WrongState, "This node has no configuration of its own. Recreate the cluster from a backup.")
	case !applicant && !bytes.Equal(id.Authority.Certificate, own.Authority.Certificate):
		return id, model.Errorf(model.Invalid, "Backup %q is of another cluster. Recreate that on a node that belongs to none.", r.Backup)
	case !applicant && cmp.Or(r.Node, own.Node) != own.Node:
		return id, model.Errorf(model.Invalid, "This node is %q and holds its volumes, so it cannot become %q. Leave -node out.", own.Node, r.Node)
	}
	m, err := id.machine()
	s := m.Begin().State
	here, used := nodes.First(s, func(n model.Node) bool { return n.Addr == addr })
	id.Node = cmp.Or(own.Node, r.Node, here.Name, id.Node)
	switch names := each(nodes.Where(s, nil), func(n model.Node) string { return n.Name }); {
	case err != nil:
	case !slices.Contains(names, id.Node):
		err = model.Errorf(model.NotFound, "The backup has no node %q. Recreate the cluster on one of %s.", id.Node, strings.Join(names, ", "))
	case used && here.Name != id.Node:
		err = model.Errorf(model.Duplicate, "In the backup, address %s belongs to node %q, not to %q. Recreate the cluster as that node, or on another host.", addr, here.Name, id.Node)
	}
	return id, err
}

// CheckRecreate says why Recreate would refuse, while the node is still running.
func CheckRecreate(dir string, addr netip.Addr, r model.Recreate) error {
	own, err := loadIdentity(dir)
	if err == nil || errors.Is(err, ErrNoCluster) {
		_, err = recreation(dir, addr, own, r)
	}
	return err
}

// Recreate makes the stopped node in a directory, at an address, the only voter
// of its cluster in a new epoch. The other nodes rejoin as it reaches them.
func Recreate(dir string, addr netip.Addr, r model.Recreate) error {
	own, err := salvage(dir)
	applicant := errors.Is(err, ErrNoCluster)
	if err != nil && !applicant {
		return err
	}
	id, err := recreation(dir, addr, own, r)
	if err != nil {
		return err
	}
	m, _ := id.machine() // it has just been read
	tx := m.Begin()
	if !applicant {
		if err := keepPresentIDs(tx, own); err != nil {
			return err
		}
	}
	self, now := putNode(tx, id.Node, addr), time.Now()
	abandonJobs(tx, now)
	// Peers ignore a notice from an earlier version, and the lost nodes may have gone further than this copy.
	id.Genesis = tx.Image()
	id.Genesis.Version = max(id.Genesis.Version, own.Genesis.Version, uint64(now.UnixMicro())) + 1
	id.Epoch = max(id.Epoch, own.Epoch, uint64(now.UnixMicro())) + 1
	if !applicant {
		if err := saveSuperseded(dir, own); err != nil {
			return err
		}
	}
	return id.install(dir, []raftstore.Member{member(self)})
}

// keepPresentIDs lets the present members rejoin. An earlier restore may have given one an ID that this copy has retired.
func keepPresentIDs(tx *state.Tx, own identity) error {
	m, err := own.machine()
	for _, n := range nodes.Where(m.Begin().State, func(n model.Node) bool { return n.Name != own.Node }) {
		formerNodes.Delete(tx, n.ID)
	}
	return err
}

// abandonJobs fails the running jobs. They may have finished since the copy was
// made, so none is run again and no volume is deleted to undo one.
func abandonJobs(tx *state.Tx, now time.Time) {
	for _, job := range jobs.Where(tx.State, func(j jobRow) bool { return j.State == model.JobRunning }) {
		if job.Kind == modifyCacheJob || job.Kind == vserverPeerJob {
			jobTypes()[job.Kind].undo(tx, &job)
		}
		finishJob(tx, job, model.Errorf(model.Failed, "The cluster was recreated while the job ran, so it may be unfinished. Check what it worked on."), now)
	}
}

// Locate returns the address of the stopped node in a directory. That is the one
// wanted, if that is valid; only a cluster's sole node can be moved to another.
func Locate(dir string, wanted netip.Addr) (netip.Addr, error) {
	id, err := loadIdentity(dir)
	if errors.Is(err, ErrNoCluster) {
		return cmp.Or(wanted, netip.AddrFrom4([4]byte{127, 0, 0, 1})), nil
	} else if err != nil {
		return wanted, err
	}
	m, err := id.machine()
	self, _ := nodes.Get(m.Begin().State, id.Node)
	if err != nil || !wanted.IsValid() || wanted == self.Addr {
		return self.Addr, err
	}
	if id, err = salvage(dir); err == nil {
		err = m.Load(id.Genesis)
	}
	if err == nil && len(nodes.Where(m.Begin().State, nil)) > 1 {
		err = fmt.Errorf(`the cluster knows node %q by the address %s; start it with that, or delete %s and run "cluster add-node -node-names %[1]s" on another node`,
			id.Node, self.Addr, filepath.Join(dir, identityFile))
	}
	if err != nil {
		return wanted, err
	}
	return wanted, Recreate(dir, wanted, model.Recreate{})
}
