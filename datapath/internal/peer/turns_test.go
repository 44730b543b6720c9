package peer

import (
	"context"
	"errors"
	"testing"
)

func TestALargeMessageWaitsUntilAnEarlierOneIsWritten(t *testing.T) {
	all, large := newTurns(), func() *frame { return &frame{data: make([]byte, bulkAbove+1)} }
	first := large()
	for _, f := range []*frame{first, large(), {data: make([]byte, bulkAbove)}} {
		if _, err := all.take(t.Context(), f); err != nil {
			t.Fatal(err)
		}
	}
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := all.take(ended, large()); !errors.Is(err, context.Canceled) {
		t.Fatalf("a third large message got %v", err)
	}
	written, err := frameCodec{}.Marshal(first)
	if err != nil {
		t.Fatal(err)
	}
	if written.Free(); len(all) != 1 {
		t.Errorf("%d turns are taken, want 1", len(all))
	}
}
