package node

import (
	"context"
	"errors"
	"net/netip"
	"path/filepath"
	"sync"

	"flexsh/controlplane"
	"flexsh/datapath"
	"flexsh/datapath/spec"
)

// life is one run of a node, as an applicant or else as a member.
type life struct {
	addr      netip.Addr
	applicant *controlplane.Applicant
	plane     *controlplane.Plane
	data      *datapath.Node
	// outdated is closed once the directory calls for another life.
	outdated <-chan struct{}

	// ctx ends with the life, and serving is what must then be waited for.
	ctx     context.Context
	stop    context.CancelFunc
	serving sync.WaitGroup
}

func beginLife(o Options) (_ *life, err error) {
	l := &life{addr: o.Addr}
	if l.plane, err = controlplane.Open(o.Options); errors.Is(err, controlplane.ErrNoCluster) {
		if l.applicant, err = controlplane.Apply(o.Options, o.Addr); err == nil {
			o.Log.Info("the node belongs to no cluster", "address", o.Addr)
		}
	}
	if err != nil {
		return nil, err
	}
	l.ctx, l.stop = context.WithCancel(context.Background())
	if l.applicant != nil {
		l.outdated = l.applicant.Outdated()
		return l, nil
	}
	l.outdated = l.plane.Outdated()
	l.data, err = datapath.Open(datapath.Options{
		Node: l.plane.Node().Name, Dir: filepath.Join(o.Dir, "volumes"), Clock: o.Clock, Disk: o.Disk,
		Transport: l.plane.DataTransport(), Events: l.plane.Raise, Log: o.Log,
		Trace: func(m spec.Message) {
			if l.plane.Trace(m); o.Trace != nil {
				o.Trace(m)
			}
		},
	})
	if err == nil {
		l.serveMounts(o)
		err = l.plane.Start(l.data, l.services(o))
	}
	if err != nil {
		return nil, errors.Join(err, l.end(nil))
	}
	return l, nil
}

func (l *life) isOutdated() bool {
	select {
	case <-l.outdated:
		return true
	default:
		return false
	}
}

func (l *life) end(losePower func() error) error {
	l.stop()
	if l.applicant != nil {
		return l.applicant.Close()
	}
	err := l.plane.Stop()
	if losePower != nil {
		err = errors.Join(err, losePower())
		_ = l.data.Close() // without power every volume fails to close
	} else if l.data != nil {
		err = errors.Join(err, l.data.Close())
	}
	l.serving.Wait()
	return errors.Join(err, l.plane.Close())
}
