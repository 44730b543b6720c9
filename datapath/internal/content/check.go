package content

import (
	"fmt"

	"flexsh/datapath/internal/store"
)

// Check verifies that every page in use belongs to exactly one place in one
// file, in the live image or a run of snapshots, and passes its checksum.
func Check(tx *store.Tx, snapshots []uint32) error {
	seen := map[uint64]bool{}
	buf := make([]byte, PageSize)
	visit := func(key string, pages []store.Page) error {
		for _, p := range pages {
			if seen[p.Addr] || !tx.InUse(p) {
				return fmt.Errorf("%w: page %d of inode %d is free or has a second owner", store.ErrDamaged, p.Addr, store.Number(key, 0))
			}
			seen[p.Addr] = true
			if err := tx.ReadPages([]store.Page{p}, buf); err != nil {
				return fmt.Errorf("inode %d: %w", store.Number(key, 0), err)
			}
		}
		return nil
	}
	for key, value := range tx.Scan(blockTable, "") {
		if err := visit(key, only(tx, value)); err != nil {
			return err
		}
	}
	live := uint64(len(seen)) * PageSize
	for i, snapshot := range snapshots {
		for key, saved := range layer(tx, snapshot, blockTable) {
			if err := visit(key, only(tx, unwrap(saved), At(tx, snapshots, i+1).Get(key))); err != nil {
				return err
			}
		}
	}
	if all := uint64(len(seen)) * PageSize; all != tx.UsedBytes() || all-live != HeldBytes(tx) {
		return fmt.Errorf("%w: files have %d bytes and snapshots %d, but the counts say %d in all and %d in snapshots",
			store.ErrDamaged, live, all-live, tx.UsedBytes(), HeldBytes(tx))
	}
	return nil
}
