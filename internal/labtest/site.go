package labtest

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"math/rand/v2"

	"flexsh/internal/nfs3"
	"flexsh/internal/nfsclient"
)

// Site is a volume, with an NFS client that has mounted it. Its methods fail
// the test on an error; the embedded Mount's return it.
type Site struct {
	Shell
	nfsclient.Mount
	Vserver, Volume string
}

// Site mounts a volume whose junction is its name.
func (sh Shell) Site(vserver, volume string) *Site {
	l := sh.lab
	l.tb.Helper()
	client, err := nfsclient.Dial(l.Ctx, sh.Endpoint(vserver))
	l.OK(err)
	l.tb.Cleanup(client.Close)
	mount, err := client.Mount(l.Ctx, "/"+volume)
	l.OK(err)
	return &Site{Shell: sh, Mount: mount, Vserver: vserver, Volume: volume}
}

// String returns the parameters that name the volume in a command.
func (s *Site) String() string { return fmt.Sprintf("-vserver %s -volume %s", s.Vserver, s.Volume) }

// Put creates or replaces a file, with stable writes.
func (s *Site) Put(path string, data []byte) nfsclient.Handle {
	s.lab.tb.Helper()
	f, err := s.Create(s.lab.Ctx, path)
	s.lab.OK(err)
	s.lab.OK(s.Client.WriteAt(s.lab.Ctx, f.Handle, 0, data))
	return f.Handle
}

// Patch overwrites part of a file, with stable writes.
func (s *Site) Patch(path string, offset uint64, data []byte) {
	s.lab.tb.Helper()
	s.lab.OK(s.Client.WriteAt(s.lab.Ctx, s.Find(path).Handle, offset, data))
}

// Set changes a file's attributes.
func (s *Site) Set(path string, set nfs3.SetAttr) {
	s.lab.tb.Helper()
	_, err := s.Client.SetAttr(s.lab.Ctx, s.Find(path).Handle, set)
	s.lab.OK(err)
}

// Find returns a file's handle and attributes.
func (s *Site) Find(path string) nfsclient.File {
	s.lab.tb.Helper()
	f, err := s.Stat(s.lab.Ctx, path)
	s.lab.OK(err)
	return f
}

// Holds checks a file's contents.
func (s *Site) Holds(path string, want []byte) {
	s.lab.tb.Helper()
	s.lab.OK(s.Compare(s.lab.Ctx, path, want))
}

// Compare returns an error unless a file can be read and holds want.
func (s *Site) Compare(ctx context.Context, path string, want []byte) error {
	got, err := s.ReadFile(ctx, path)
	if err != nil {
		return fmt.Errorf("read %s at %s: %w", path, s.Volume, err)
	}
	if bytes.Equal(got, want) {
		return nil
	}
	at := 0
	for at < min(len(got), len(want)) && got[at] == want[at] {
		at++
	}
	return fmt.Errorf("%s at %s has %d bytes and should have %d; they differ from offset %d", path, s.Volume, len(got), len(want), at)
}

// Stream returns size random bytes, the same for the same seed.
func Stream(seed byte, size int64) io.Reader {
	return io.LimitReader(rand.NewChaCha8([32]byte{seed}), size)
}

// Data returns all of a Stream.
func Data(seed byte, size int) []byte {
	data := make([]byte, size)
	_, _ = Stream(seed, int64(size)).Read(data) // it neither fails nor reads short
	return data
}
