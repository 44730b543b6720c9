package fusefs

import (
	"errors"
	"testing"
)

func TestLostWritesFailEveryHandleThatWasOpenAndNoLaterOne(t *testing.T) {
	m, file := new(Mount), new(openFile)
	writer, reader := &handle{file: file}, &handle{file: file}
	write := func(h *handle, verifier uint64) error {
		return m.account(h, func(f *openFile) { f.verify(verifier); f.written++ })
	}
	if err := errors.Join(write(writer, 1), write(writer, 1)); err != nil {
		t.Fatal(err)
	}
	file.synced = file.written
	if err := write(writer, 2); err != nil {
		t.Fatalf("a restart with nothing to lose gave %v", err)
	}
	for i, err := range []error{write(writer, 3), write(writer, 3), m.account(reader, func(*openFile) {})} {
		if !errors.Is(err, errWritesLost) {
			t.Errorf("call %d got %v", i, err)
		}
	}
	if err := write(&handle{file: file, losses: file.losses}, 3); err != nil {
		t.Errorf("a later open got %v", err)
	}
}
