package e2e

import (
	"context"
	"encoding/binary"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"flexsh/internal/clock"
	"flexsh/internal/labtest"
	"flexsh/internal/nfs4client"
)

var faults = flag.Int("faults", 8, "how many random faults the NFSv4.1 clients meet")

// register is eight bytes of a shared file, in which one client writes ever larger numbers.
// A write that fails is unknown: it counts as begun, and not as acknowledged.
type register struct {
	begun, acknowledged, rounds atomic.Uint64
}

// round writes a client's own register and reads them all. It returns what NFS refused, and fails the test on a wrong byte.
func (w *world) round(ctx context.Context, client *nfs4client.Client, at *labtest.Site, own int, all []register) (err error) {
	f, err := client.Open(ctx, "/"+at.Volume+"/shared", readWrite, 0)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, f.Close(ctx)) }()
	n := all[own].begun.Add(1)
	if err := f.WriteAt(ctx, uint64(8*own), binary.BigEndian.AppendUint64(nil, n)); err != nil {
		return err
	}
	all[own].acknowledged.Store(n)
	var least []uint64
	for i := range all {
		least = append(least, all[i].acknowledged.Load())
	}
	data, err := f.ReadAt(ctx, 0, uint32(8*len(all)))
	if err == nil {
		w.checkRegisters(at, data, least, all)
	}
	return err
}

func (w *world) checkRegisters(at *labtest.Site, data []byte, least []uint64, all []register) {
	data = append(data, make([]byte, 8*len(all))...)
	for i := range all {
		if got, most := binary.BigEndian.Uint64(data[8*i:]), all[i].begun.Load(); got < least[i] || got > most {
			w.Errorf("%s read %d in register %d, where %d had been acknowledged and %d begun", at.Volume, got, i, least[i], most)
		}
	}
}

func TestSeededFaultsCostNFSv41ClientsNoWriteAndShowThemNothingStale(t *testing.T) {
	w := newWorld(t)
	t.Logf("seed %d", *seed)
	w.origin.Put("shared", nil)
	sites := w.sites()
	all := make([]register, len(sites))
	ctx, stop := context.WithCancel(w.Ctx)
	var clients sync.WaitGroup
	defer clients.Wait()
	defer stop()
	for i, s := range sites {
		client, err := nfs4client.Dial(ctx, s.Endpoint(s.Vserver), s.Volume)
		w.OK(err)
		clients.Go(func() {
			defer client.Close()
			for clock.Pause(ctx, 5*time.Millisecond) { // this only spares the processor
				if w.round(ctx, client, s, i, all) == nil {
					all[i].rounds.Add(1)
				}
			}
		})
	}

	rng, writeback := rand.New(rand.NewPCG(*seed, 0)), true
	kinds := []func(cache *labtest.Site){
		func(cache *labtest.Site) { w.powerCycle(cache) },
		func(cache *labtest.Site) { w.powerCycle(w.origin, cache) },
		func(cache *labtest.Site) { w.cut(cache); w.powerCycle(cache); w.mend(cache) },
		func(cache *labtest.Site) { w.cut(cache); w.mend(cache) },
		func(*labtest.Site) { writeback = !writeback; w.setWriteback(w.cache3, writeback) },
		func(*labtest.Site) { w.origin.Run("volume snapshot create -volume vol1 -snapshot s%d", rng.Uint32()) },
		func(*labtest.Site) { w.advance("20m") },
		func(*labtest.Site) { w.SetRTT(time.Duration(rng.IntN(20)) * time.Millisecond) },
	}
	var order []int
	for range *faults {
		if len(order) == 0 {
			order = rng.Perm(len(kinds))
		}
		kinds[order[0]](sites[1+rng.IntN(2)])
		for i, s := range sites {
			goal := all[i].rounds.Load() + 3
			w.eventually(fmt.Sprintf("the client at %s goes on after fault %d", s.Volume, order[0]), func() bool { return all[i].rounds.Load() >= goal })
		}
		order = order[1:]
	}
	stop()
	clients.Wait()
	var least []uint64
	for i := range all {
		least = append(least, all[i].acknowledged.Load())
	}
	for _, s := range sites {
		data, err := s.ReadFile(w.Ctx, "shared")
		w.OK(err)
		w.checkRegisters(s, data, least, all)
		s.Run("volume check %s", s)
	}
}
