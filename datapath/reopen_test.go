package datapath_test

import (
	"context"
	"syscall"
	"testing"
	"time"

	"flexsh/datapath/spec"
	"flexsh/internal/disk"
	"flexsh/internal/testutil"
)

// recovering is a disk that is full when a volume is first opened, and only then.
type recovering struct {
	disk.Volatile
	opens int
}

func (d *recovering) Open(path string) (disk.File, error) {
	if d.opens++; d.opens == 1 {
		return nil, syscall.ENOSPC
	}
	return d.Volatile.Open(path)
}

func TestACacheThatCannotOpenAtFirstReturnsItsDirtyDataWithoutAClientsHelp(t *testing.T) {
	t.Parallel()
	origin, cache := pair(t)
	must(t, cache.mount().WriteFile(t.Context(), "/f", []byte("dirty")))
	must(t, cache.Close())

	v := cache.volume()
	v.Origin = &spec.Origin{Endpoint: origin.endpoint(), Addrs: []string{origin.peerAddr}, Writeback: true}
	startNodeOn(t, "c", cache.dir, &recovering{}).SetVolume(v)
	m := origin.mount()
	testutil.Eventually(t, "the origin can read the file", func() bool {
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		got, err := m.ReadFile(ctx, "/f")
		return err == nil && string(got) == "dirty"
	})
}
