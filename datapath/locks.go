package datapath

import (
	"cmp"
	"slices"

	"flexsh/datapath/spec"
)

// lockHolder is an origin or a cache.
type lockHolder interface {
	FileLocks() ([]spec.FileLock, error)
	BreakLocks(spec.LockBreak) error
}

func (n *Node) lockHolder(id string) (lockHolder, error) {
	switch v, err := n.volume(id); {
	case err != nil:
		return nil, err
	case v.cache != nil:
		return v.cache, nil
	default:
		return v.origin, nil
	}
}

// FileLocks lists by path the locks in a volume that this node stores, other than those that XLDs lists.
func (n *Node) FileLocks(id string) ([]spec.FileLock, error) {
	if usage, closed := n.summary(id); closed && usage.LockedFiles == 0 {
		return nil, nil
	}
	list, err := query(n.lockHolder, id, lockHolder.FileLocks)
	slices.SortFunc(list, func(a, b spec.FileLock) int {
		return cmp.Or(cmp.Compare(a.Path, b.Path), cmp.Compare(a.Protocol, b.Protocol), cmp.Compare(a.Holder.VolumeID, b.Holder.VolumeID),
			cmp.Compare(a.Client, b.Client), cmp.Compare(a.Type, b.Type), cmp.Compare(a.First, b.First), cmp.Compare(a.Mode, b.Mode))
	})
	return list, err
}

// BreakLocks ends the chosen locks on a file without their holders' consent. At an origin that includes its XLD.
func (n *Node) BreakLocks(id string, chosen spec.LockBreak) error {
	return act(n.lockHolder, id, func(v lockHolder) error { return v.BreakLocks(chosen) })
}
