package store

import (
	"bytes"
	"errors"
	"runtime"
	"sync/atomic"
	"testing"

	"flexsh/internal/disk"
	"flexsh/internal/testutil"
)

// Views wait for each other whenever they share a lock of their caller's.
func TestAViewThatAnotherAwaitsCanReadWhileTheIndexWaitsToGrow(t *testing.T) {
	s, err := Open(newDir(t), disk.Host{})
	must(t, err)
	begun, growing, read := make(chan struct{}), make(chan struct{}), make(chan struct{})
	results := make(chan error, 3)
	var finished atomic.Bool
	go func() {
		results <- s.View(func(tx *Tx) error {
			tx.Get("absent")
			begun <- struct{}{}
			<-read
			return nil
		})
	}()
	go func() {
		results <- s.View(func(tx *Tx) error {
			begun <- struct{}{}
			<-growing
			tx.Get("absent")
			finished.Store(true)
			close(read)
			return nil
		})
	}()
	<-begun
	<-begun
	large := newOverlay()
	large.ReplaceOrInsert(entry{"large", make([]byte, 1<<20)})
	go func() { results <- s.index.write(s.mark(), large) }()
	testutil.Eventually(t, "the index waits to be mapped again", func() bool {
		stacks := make([]byte, 1<<20)
		return bytes.Contains(stacks[:runtime.Stack(stacks, true)], []byte("bbolt.(*DB).mmap("))
	})
	close(growing)
	testutil.Eventually(t, "the second view has read the index", finished.Load)
	must(t, errors.Join(<-results, <-results, <-results, s.Close()))
}
