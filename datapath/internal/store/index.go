package store

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"os"
	"runtime/debug"
	"time"

	bolt "go.etcd.io/bbolt"

	"flexsh/datapath/internal/codec"
)

// index is the bbolt database that holds the keys as of the last checkpoint.
// bbolt checks only its meta pages, so each value ends in a checksum of key and
// value, and the mark holds the sum of them all, which exposes a lost entry.
type index struct {
	db       *bolt.DB
	pageSize int
	// update is db.Update, unless a test has it fail.
	update func(func(*bolt.Tx) error) error
}

const (
	bucketName = "volume"
	markKey    = "\x00"
	sumSize    = 4
)

func createIndex(path string, first *overlay) error {
	db, err := bolt.Open(path, 0o600, &bolt.Options{NoSync: true, NoGrowSync: true})
	if err != nil {
		return err
	}
	x := index{db: db, update: db.Update}
	if err = x.write(mark{StampCeiling: FirstStamp}, first); err == nil {
		err = db.Sync()
	}
	return errors.Join(err, db.Close())
}

// openIndex vets the index before bbolt may write to it, or even read its free pages.
func openIndex(path string) (*index, error) {
	x, err := openBolt(path, true)
	if err != nil {
		return nil, err
	}
	if err := errors.Join(x.vet(true), x.close()); err != nil {
		return nil, err
	}
	return openBolt(path, false)
}

func openBolt(path string, readOnly bool) (*index, error) {
	var x index
	err := guarded(func() (err error) {
		x.db, err = bolt.Open(path, 0o600, &bolt.Options{
			ReadOnly:     readOnly,
			Timeout:      time.Second,
			FreelistType: bolt.FreelistMapType,
			// A lost index must not come back as an empty one.
			OpenFile: func(name string, flag int, mode os.FileMode) (*os.File, error) {
				return os.OpenFile(name, flag&^os.O_CREATE, mode)
			},
		})
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("open %s: %w", path, err)
	}
	x.pageSize, x.update = x.db.Info().PageSize, x.db.Update
	return &x, nil
}

func (x *index) close() error { return x.db.Close() }

// guarded turns the panics and memory faults of bbolt on a damaged page into errors.
func guarded(fn func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if r := recover(); r != nil {
			err = fmt.Errorf("%w: index: %v", ErrDamaged, r)
		}
	}()
	return fn()
}

func entrySum(key, value []byte) uint32 { return crc32.Update(checksum(key), castagnoli, value) }

func seal(key, value []byte) []byte {
	sealed := append(make([]byte, 0, len(value)+sumSize), value...)
	return binary.BigEndian.AppendUint32(sealed, entrySum(key, value))
}

func sumOf(sealed []byte) uint64 {
	if len(sealed) < sumSize {
		return 0
	}
	return uint64(binary.BigEndian.Uint32(sealed[len(sealed)-sumSize:]))
}

func unseal(key, sealed []byte) ([]byte, error) {
	if n := len(sealed) - sumSize; n >= 0 && uint64(entrySum(key, sealed[:n])) == sumOf(sealed) {
		return sealed[:n:n], nil
	}
	return nil, fmt.Errorf("%w: index entry %.40x", ErrDamaged, key)
}

// seek returns the first entry at or after from, or one without a key. A damaged
// key can mislead the search, so the entries on both sides must vouch for a gap.
func seek(c *bolt.Cursor, from string) (e entry, err error) {
	before := c.Last
	if key, sealed := c.Seek([]byte(from)); key != nil {
		if e.value, err = unseal(key, sealed); err != nil {
			return entry{}, err
		}
		if e.key, before = string(key), c.Prev; e.key == from {
			return e, nil
		}
	}
	key, sealed := before() // the mark, if nothing else
	if _, err := unseal(key, sealed); err != nil {
		return entry{}, err
	}
	if string(key) >= from || e.key != "" && e.key < from {
		return entry{}, errMisplaced(key)
	}
	return e, nil
}

// step returns the entry after the sound one that a cursor is at.
func step(c *bolt.Cursor, at string) (e entry, err error) {
	key, sealed := c.Next()
	if key == nil {
		return entry{}, nil
	}
	if e.value, err = unseal(key, sealed); err != nil {
		return entry{}, err
	}
	if e.key = string(key); e.key <= at {
		return entry{}, errMisplaced(key)
	}
	return e, nil
}

func errMisplaced(key []byte) error {
	return fmt.Errorf("%w: index entry %.40x is out of place", ErrDamaged, key)
}

func readMark(b *bolt.Bucket) (*mark, error) {
	value, err := unseal([]byte(markKey), b.Get([]byte(markKey)))
	if err != nil {
		return nil, err
	}
	return codec.Decode[mark](value)
}

// verify checks that every entry is intact, present and reachable, and returns the mark.
func (x *index) verify() (m *mark, err error) {
	err = guarded(func() error {
		return x.db.View(func(tx *bolt.Tx) error {
			b := tx.Bucket([]byte(bucketName))
			if b == nil {
				return fmt.Errorf("%w: the index is empty", ErrDamaged)
			}
			if m, err = readMark(b); err != nil {
				return err
			}
			return verifyEntries(b, m.Digest)
		})
	})
	return m, err
}

func verifyEntries(b *bolt.Bucket, want uint64) error {
	var digest uint64
	previous := []byte(markKey)
	walk, search := b.Cursor(), b.Cursor()
	for key, sealed := walk.Seek([]byte(markKey + "\x00")); key != nil; key, sealed = walk.Next() {
		if _, err := unseal(key, sealed); err != nil {
			return err
		}
		// A search goes through the branch pages, whose keys a walk never reads.
		if found, _ := search.Seek(key); !bytes.Equal(found, key) || bytes.Compare(previous, key) >= 0 {
			return errMisplaced(key)
		}
		digest += sumOf(sealed)
		previous = key
	}
	if digest != want {
		return fmt.Errorf("%w: entries are missing from the index", ErrDamaged)
	}
	return nil
}

// errIndexUnsynced marks a commit whose last sync failed. bbolt serves its changes all the same.
var errIndexUnsynced = errors.New("it was changed but not synced")

// write applies changes and the mark in one durable step. After any error but errIndexUnsynced nothing has changed.
func (x *index) write(m mark, changes *overlay) error {
	return guarded(func() error {
		if err := x.commit(func(tx *bolt.Tx) error { return apply(tx, m, changes) }); err != nil {
			return fmt.Errorf("write the index: %w", err)
		}
		// bbolt falls back to its older meta page if the newer is damaged. An empty
		// commit makes the two agree, so that falling back loses nothing. The
		// changes stand if it comes to nothing.
		if err := x.commit(func(*bolt.Tx) error { return nil }); errors.Is(err, errIndexUnsynced) {
			return fmt.Errorf("write the index: %w", err)
		}
		return nil
	})
}

func (x *index) commit(change func(*bolt.Tx) error) error {
	var tried, shown int
	err := x.update(func(tx *bolt.Tx) error {
		tried = tx.ID()
		return change(tx)
	})
	if err != nil && (x.db.View(func(tx *bolt.Tx) error { shown = tx.ID(); return nil }) != nil || shown == tried) {
		return fmt.Errorf("%w: %w", errIndexUnsynced, err)
	}
	return err
}

func apply(tx *bolt.Tx, m mark, changes *overlay) error {
	b, err := tx.CreateBucketIfNotExists([]byte(bucketName))
	if err != nil {
		return err
	}
	b.FillPercent = 0.8 // most keys arrive in order
	if b.Get([]byte(markKey)) != nil {
		last, err := readMark(b)
		if err != nil {
			return err
		}
		m.Digest = last.Digest
	}
	changes.Ascend(func(e entry) bool {
		key := []byte(e.key)
		m.Digest -= sumOf(b.Get(key))
		if e.value == nil {
			err = b.Delete(key)
		} else {
			sealed := seal(key, e.value)
			m.Digest += sumOf(sealed)
			err = b.Put(key, sealed)
		}
		return err == nil
	})
	if err != nil {
		return err
	}
	return b.Put([]byte(markKey), seal([]byte(markKey), codec.Encode(&m)))
}
