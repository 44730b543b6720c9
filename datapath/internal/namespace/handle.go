package namespace

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"hash"
	"sync"

	"flexsh/datapath/internal/vfs"
)

// ErrBadHandle reports bytes that do not have the form of a Handle.
var ErrBadHandle = errors.New("malformed file handle")

// Handle names a file for as long as it exists, on any node and across restarts.
// It holds a version, the volume's key, the inode, the snapshot, and an HMAC of
// those under the Vserver's key, so that no client can make one up.
type Handle [handleBytes]byte

const (
	handleVersion = 1

	volumeAt    = 1
	inodeAt     = volumeAt + len(volumeKey{})
	snapshotAt  = inodeAt + 8
	tagAt       = snapshotAt + 4
	handleBytes = tagAt + 15
)

// volumeKey is a digest of a volume's ID.
type volumeKey [16]byte

func keyOf(volumeID string) volumeKey {
	sum := sha256.Sum256([]byte(volumeID))
	return volumeKey(sum[:])
}

// number is short enough for a file system ID, and as good as unique.
func (k volumeKey) number() uint64 { return binary.BigEndian.Uint64(k[:]) }

// signer makes and checks one Vserver's handles.
type signer struct {
	macs sync.Pool
}

// mac keeps its input and output beside it, so that using it allocates nothing.
type mac struct {
	hash.Hash
	scratch [tagAt + sha256.Size]byte
}

func newSigner(key []byte) *signer {
	return &signer{macs: sync.Pool{New: func() any { return &mac{Hash: hmac.New(sha256.New, key)} }}}
}

func (s *signer) sign(volume volumeKey, file vfs.FileID) Handle {
	m := s.macs.Get().(*mac)
	defer s.macs.Put(m)
	body := append(m.scratch[:0], handleVersion)
	body = append(body, volume[:]...)
	body = binary.BigEndian.AppendUint64(body, uint64(file.Inode))
	body = binary.BigEndian.AppendUint32(body, file.Snapshot)
	m.Reset()
	m.Write(body)
	return Handle(m.Sum(body))
}

func (s *signer) check(handle []byte) (volumeKey, vfs.FileID, error) {
	if len(handle) != handleBytes || handle[0] != handleVersion {
		return volumeKey{}, vfs.FileID{}, ErrBadHandle
	}
	volume := volumeKey(handle[volumeAt:])
	file := vfs.FileID{
		Inode:    vfs.Inode(binary.BigEndian.Uint64(handle[inodeAt:])),
		Snapshot: binary.BigEndian.Uint32(handle[snapshotAt:]),
	}
	// It may well be a true handle of a Vserver that was deleted.
	if want := s.sign(volume, file); !hmac.Equal(want[:], handle) {
		return volumeKey{}, vfs.FileID{}, vfs.ErrStale
	}
	return volume, file, nil
}
