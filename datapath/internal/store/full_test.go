package store

import (
	"errors"
	"syscall"
	"testing"

	bolt "go.etcd.io/bbolt"

	"flexsh/datapath/internal/vfs"
	"flexsh/internal/disk"
)

func putLarge(tx *Tx) error {
	tx.Put("large", make([]byte, halfSize))
	return nil
}

func hasLarge(s *Store) (has bool, err error) {
	err = s.View(func(tx *Tx) error {
		has = tx.Get("large") != nil
		return nil
	})
	return has, err
}

// Thinly provisioned storage may find that it is full only when it is asked to sync.
func TestASyncThatFindsTheDiskFullStopsTheStore(t *testing.T) {
	failCommit := func(s *Store, which int) {
		s.index.update = func(change func(*bolt.Tx) error) error {
			err := s.index.db.Update(change)
			if which--; which == 0 {
				return syscall.ENOSPC
			}
			return err
		}
	}
	for name, fail := range map[string]func(*Store, *disk.Volatile) error{
		"data": func(s *Store, d *disk.Volatile) error {
			d.FailSyncs(syscall.ENOSPC)
			return errors.Join(s.Update(func(tx *Tx) error { return putPage(tx, "k", "text", 0) }), s.Sync())
		},
		"a large transaction": func(s *Store, _ *disk.Volatile) error {
			failCommit(s, 1)
			return s.Update(putLarge)
		},
		"the empty commit after it": func(s *Store, _ *disk.Volatile) error {
			failCommit(s, 2)
			return s.Update(putLarge)
		},
		"a checkpoint": func(s *Store, _ *disk.Volatile) (err error) {
			failCommit(s, 1)
			for i := 0; i < 4 && err == nil; i++ {
				err = s.Update(func(tx *Tx) error { return putPage(tx, "k", "text", halfSize*2/3) })
			}
			return err
		},
	} {
		t.Run(name, func(t *testing.T) {
			dir, d := newDir(t), new(disk.Volatile)
			s := open(t, dir, d)
			failure := fail(s, d)
			_, afterwards := hasLarge(s)
			for _, err := range []error{failure, afterwards} {
				if err == nil || vfs.ErrnoOf(err) != vfs.ErrIO {
					t.Errorf("got %v, want an I/O error", err)
				}
			}
			_ = s.Close() // it repeats the failure
			must(t, open(t, dir, disk.Host{}).Verify())
		})
	}
}

func TestAnIndexThatCannotBeWrittenFailsTheTransactionAndNothingElse(t *testing.T) {
	s := open(t, newDir(t), disk.Host{})
	s.index.update = func(change func(*bolt.Tx) error) error {
		return s.index.db.Update(func(tx *bolt.Tx) error { return errors.Join(change(tx), syscall.ENOSPC) })
	}
	if err := s.Update(putLarge); vfs.ErrnoOf(err) != vfs.ErrNoSpace {
		t.Errorf("got %v, want a lack of space", err)
	}
	if has, err := hasLarge(s); has || err != nil {
		t.Errorf("afterwards the key is there: %v, %v", has, err)
	}
	s.index.update = s.index.db.Update
	must(t, s.Update(putLarge))
}

// fixedDisk has one file, which cannot grow past an offset.
type fixedDisk struct {
	disk.File
	end int64
}

func (d *fixedDisk) Open(path string) (_ disk.File, err error) {
	d.File, err = disk.Host{}.Open(path)
	return d, err
}

func (d *fixedDisk) WriteAt(data []byte, offset int64) (int, error) {
	if offset+int64(len(data)) > d.end {
		return 0, syscall.ENOSPC
	}
	return d.File.WriteAt(data, offset)
}

func TestAFullDiskIsWrittenAgainOnceItsPagesAreFreed(t *testing.T) {
	const room = 1500
	for _, size := range []int{1, 64} {
		s := open(t, newDir(t), &fixedDisk{end: pageOffset(room)})
		fill := func() (pages []Page) {
			for {
				var written []Page
				if s.Update(func(tx *Tx) (err error) {
					written, err = tx.WritePages(nil, make([]byte, size*PageSize))
					return err
				}) != nil {
					return pages
				}
				pages = append(pages, written...)
			}
		}
		first := fill()
		must(t, s.Update(func(tx *Tx) error {
			for _, p := range first {
				tx.FreePage(p)
			}
			return nil
		}))
		// Pages are free once a later record has proved their freeing durable.
		must(t, errors.Join(s.Sync(), s.Update(func(tx *Tx) error { tx.Put("k", nil); return nil }), s.Sync()))
		if again := fill(); len(first) != room/size*size || len(again) != len(first) {
			t.Errorf("writes of %d pages stored %d at first, and %d once those were freed", size, len(first), len(again))
		}
	}
}
