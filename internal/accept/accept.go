// Package accept runs a listener.
package accept

import (
	"context"
	"errors"
	"net"
	"sync"
	"time"
)

// Loop serves each connection to l in a goroutine. When ctx ends or l is
// closed, it stops accepting and waits for them.
func Loop(ctx context.Context, l net.Listener, serve func(net.Conn)) {
	var serving sync.WaitGroup
	defer serving.Wait()
	defer context.AfterFunc(ctx, func() { l.Close() })()
	for {
		conn, err := l.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			time.Sleep(100 * time.Millisecond) // a shortage of descriptors passes
			continue
		}
		serving.Go(func() { serve(conn) })
	}
}
