//go:build interop

package interop

import (
	"context"
	"errors"
	"fmt"
	"math"
	"strconv"
	"sync/atomic"
	"time"

	"flexsh/internal/nfs4"
	"flexsh/internal/nfs4client"
)

// counter is an NFSv4.1 client that adds one to a number in a file, under a
// lock. If two ever held that at once, or a lock were lost, an addition would be too.
type counter struct {
	addr, volume string
	rounds       atomic.Uint64
}

func (l *load) startCounters(counters ...*counter) {
	l.counters = counters
	for _, c := range counters {
		client, err := nfs4client.Dial(l.Context(), c.addr+":2049", c.addr)
		if err != nil {
			l.Fatal(err)
		}
		l.running.Go(func() {
			defer client.Close()
			for !l.stop.Load() && l.Context().Err() == nil {
				if err := c.add(l.Context(), client); err != nil && l.Context().Err() == nil {
					l.Errorf("the counter at %s: %v", c.addr, err)
					return
				}
				time.Sleep(50 * time.Millisecond) // locks are not granted in order, so the others need a gap
			}
		})
	}
}

func (c *counter) add(ctx context.Context, client *nfs4client.Client) (err error) {
	f, err := client.Open(ctx, c.volume+"/counter", nfs4client.Read|nfs4client.Write, 0)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, f.Close(ctx)) }()
	if err := f.Lock(ctx, nfs4.WriteLock, 0, math.MaxUint64); errors.Is(err, nfs4.ErrDenied) {
		return nil
	} else if err != nil {
		return err
	}
	text, err := f.ReadAt(ctx, 0, 100)
	if err != nil {
		return err
	}
	n, _ := strconv.ParseUint(string(text), 10, 64) // an empty file counts as zero
	if err := errors.Join(f.WriteAt(ctx, 0, fmt.Append(nil, n+1)), f.Lost); err != nil {
		return err
	}
	c.rounds.Add(1)
	return nil
}

// counted returns what the file must hold once the counters have stopped.
func (l *load) counted() string {
	var total uint64
	for _, c := range l.counters {
		total += c.rounds.Load()
	}
	return fmt.Sprint(total)
}
