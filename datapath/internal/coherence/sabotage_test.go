package coherence

import (
	"context"
	"testing"

	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/internal/wire"
)

// sabotage breaks one of the protocol's rules from outside, as a mistake in the product would.
type sabotage string

const (
	noSabotage     sabotage = ""
	skipSync       sabotage = "skipping the sync before an acknowledgement"
	skipRecall     sabotage = "skipping a recall"
	acceptOldEpoch sabotage = "accepting an old epoch"
)

// hasty is a volume that calls a write stable without syncing it.
type hasty struct{ vfs.FS }

func (h hasty) Write(ctx context.Context, who vfs.Cred, file vfs.FileID, offset uint64, data []byte, _ bool) (vfs.Written, error) {
	written, err := h.FS.Write(ctx, who, file, offset, data, false)
	written.Stable = true
	return written, err
}

// answerForHolder lets the origin go ahead although the holder has heard of no recall.
func (w *watch) answerForHolder(listen *wire.Request, recall wire.Callback) {
	answer := *listen
	answer.Ack = &recall
	w.cache.link.deliver(w.ctx, &answer)
}

// renewEpoch gives a flush the file's present epoch, which is as if the origin did not compare them.
func (w *watch) renewEpoch(req *wire.Request) {
	if req.Flush == nil {
		return
	}
	locks, _ := w.origin().XLDs() // an origin that is down takes no flush
	for _, l := range locks {
		if vfs.Inode(l.Inode) == req.Flush.XLD.Inode {
			req.Flush.XLD.Epoch = l.Epoch
		}
	}
}

func TestTheFaultTestCatchesABrokenProtocol(t *testing.T) {
	t.Parallel()
	for _, broken := range []sabotage{skipSync, skipRecall, acceptOldEpoch} {
		t.Run(string(broken), func(t *testing.T) {
			t.Parallel()
			const tries = 300 // far more than it takes, since a seed does not fix the timing
			for seed := *firstSeed; seed < *firstSeed+tries; seed++ {
				if v := runSchedule(t, seed, broken); len(v.violations) > 0 {
					t.Logf("caught by seed %d", seed)
					return
				}
			}
			t.Errorf("%d histories were all in order", tries)
		})
	}
}
