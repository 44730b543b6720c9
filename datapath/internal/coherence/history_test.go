package coherence

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"

	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/spec"
)

// Each file holds a few registers that share pages, and each name is a
// register too: 1 while it exists.
const (
	registerBytes = 6000
	registers     = 3
)

type operation struct {
	register string
	// It sets the register to next if it holds want, and without any want if blind.
	blind      bool
	want, next uint64
}

var registerModel = porcupine.Model{
	Partition: func(history []porcupine.Operation) [][]porcupine.Operation {
		parts := map[string][]porcupine.Operation{}
		for _, h := range history {
			op, _ := h.Input.(operation)
			parts[op.register] = append(parts[op.register], h)
		}
		return slices.Collect(maps.Values(parts))
	},
	Init: func() any { return uint64(0) },
	Step: func(state, input, _ any) (bool, any) {
		op, _ := input.(operation)
		return op.blind || state == op.want, op.next
	},
}

// client works on the registers from one site.
type client struct {
	*site
	rng    *rand.Rand
	files  []vfs.FileID
	serial *atomic.Uint64
}

func (c *client) onFile() (operation, error) {
	file, slot := c.rng.IntN(len(c.files)), c.rng.IntN(registers)
	op, offset := operation{register: fmt.Sprint(file, "/", slot)}, uint64(slot*registerBytes)
	if c.rng.IntN(2) == 0 {
		op.blind, op.next = true, c.serial.Add(1)
		_, err := c.fs().Write(c.ctx, vfs.Cred{}, c.files[file], offset, bytes.Repeat(binary.BigEndian.AppendUint64(nil, op.next), registerBytes/8), true)
		return op, err
	}
	buf := make([]byte, registerBytes)
	_, _, err := c.fs().Read(c.ctx, vfs.Cred{}, c.files[file], offset, buf)
	if err == nil && !bytes.Equal(buf, bytes.Repeat(buf[:8], registerBytes/8)) {
		c.tb.Errorf("%s read parts of two writes from %s", c.name, op.register)
	}
	op.want = binary.BigEndian.Uint64(buf)
	op.next = op.want
	return op, err
}

func (c *client) onName() (op operation, err error) {
	name := fmt.Sprint("name", c.rng.IntN(3))
	op.register = name
	var existed bool
	switch c.rng.IntN(5) {
	case 0:
		_, _, err = c.fs().Create(c.ctx, vfs.Cred{}, vfs.Root(), name, vfs.NewFile{Type: vfs.Regular})
		existed, op.next = err != nil, 1
	case 1:
		_, err = c.fs().Remove(c.ctx, vfs.Cred{}, vfs.Root(), name, false)
		existed = err == nil
	case 2:
		var list vfs.Listing
		if list, err = c.fs().ReadDir(c.ctx, vfs.Cred{}, vfs.Root(), 0, 100, true); err == nil && !list.EOF {
			return op, errPartial
		}
		if existed = slices.ContainsFunc(list.Entries, func(e vfs.Entry) bool { return e.Name == name }); existed {
			op.next = 1
		}
	default:
		_, err = c.fs().Lookup(c.ctx, vfs.Cred{}, vfs.Root(), name)
		if existed = err == nil; existed {
			op.next = 1
		}
	}
	if existed {
		op.want = 1
	}
	if errors.Is(err, vfs.ErrExist) || errors.Is(err, vfs.ErrNotFound) {
		err = nil
	}
	return op, err
}

// errPartial leaves out a listing that took several pages, which is no single observation.
var errPartial = errors.New("partial listing")

func TestConcurrentClientsAtAllSitesSeeOneHistory(t *testing.T) {
	t.Parallel()
	eachSeed(t, func(t *testing.T, seed uint64) {
		w := newWorld(t, tight(seed), writeBack, writeBack, writeAround)
		w.reconfigure(func() { w.limits.DDRBytes = 4096 })
		files := []vfs.FileID{w.sites[0].put("a", nil), w.sites[0].put("b", nil)}
		var (
			mu      sync.Mutex
			history []porcupine.Operation
			serial  atomic.Uint64
			clients sync.WaitGroup
			start   = time.Now()
		)
		for i := range 3 * len(w.sites) {
			c := &client{w.sites[i/3], rand.New(rand.NewPCG(seed, uint64(i))), files, &serial}
			if c.link != nil {
				c.link.unruly.Store(true)
			}
			clients.Go(func() {
				for range 150 {
					// Pauses give a site time to use what it holds before the next takes it away.
					time.Sleep(time.Duration(c.rng.IntN(4)/3*c.rng.IntN(20)) * time.Millisecond)
					call := time.Since(start)
					op, err := []func() (operation, error){c.onFile, c.onFile, c.onName}[c.rng.IntN(3)]()
					if err != nil && !errors.Is(err, errPartial) {
						t.Errorf("%s: %v", c.name, err)
						return
					}
					if mu.Lock(); err == nil {
						history = append(history, porcupine.Operation{ClientId: i, Input: op, Call: int64(call), Return: int64(time.Since(start))})
					}
					mu.Unlock()
				}
			})
		}
		clients.Go(func() {
			for i := range 5 {
				time.Sleep(100 * time.Millisecond)
				_ = w.origin().CreateSnapshot(w.ctx, spec.Snapshot{ID: fmt.Sprint(i), Name: fmt.Sprint(i)}) // an unruly link may fail it
			}
		})
		clients.Wait()
		for _, part := range registerModel.Partition(history) {
			if porcupine.CheckOperationsTimeout(registerModel, part, time.Minute) == porcupine.Illegal {
				t.Errorf("no order explains the %d operations on %v", len(part), part[0].Input)
			}
		}
	})
}
