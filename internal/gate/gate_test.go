package gate

import (
	"errors"
	"io"
	"net"
	"os"
	"testing"
	"time"
)

type door struct {
	*testing.T
	net.Listener
}

func open(t *testing.T, limit int, probation time.Duration) door {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { l.Close() })
	return door{t, Listen(l, limit, probation)}
}

func (d door) dial() net.Conn {
	c, err := net.Dial("tcp", d.Addr().String())
	if err != nil {
		d.Fatal(err)
	}
	d.Cleanup(func() { c.Close() })
	return c
}

func (d door) enter() (client, served net.Conn) {
	client = d.dial()
	served, err := d.Accept()
	if err != nil {
		d.Fatal(err)
	}
	d.Cleanup(func() { served.Close() })
	return client, served
}

func (d door) wantClosed(client net.Conn) {
	d.Helper()
	_ = client.SetDeadline(time.Now().Add(time.Minute))
	if _, err := client.Read(make([]byte, 1)); err == nil || errors.Is(err, os.ErrDeadlineExceeded) {
		d.Fatalf("the connection should have been closed, and reading it gave %v", err)
	}
}

func (d door) wantOpen(client, served net.Conn) {
	d.Helper()
	_, writeErr := served.Write([]byte{1})
	if _, err := io.ReadFull(client, make([]byte, 1)); errors.Join(writeErr, err) != nil {
		d.Fatalf("the connection should be open: %v", errors.Join(writeErr, err))
	}
}

func TestIdleStrangersMakeWayAndTheTrustedStay(t *testing.T) {
	d := open(t, 3, time.Hour)
	trusted, trustedEnd := d.enter()
	Trust(trustedEnd)
	oldest, _ := d.enter()
	newer, newerEnd := d.enter()
	newest, newestEnd := d.enter()
	d.wantClosed(oldest)
	d.wantOpen(trusted, trustedEnd)
	d.wantOpen(newer, newerEnd)
	d.wantOpen(newest, newestEnd)
}

func TestAFullHouseRefusesUntilOneLeaves(t *testing.T) {
	d := open(t, 1, time.Hour)
	_, first := d.enter()
	Trust(first)
	admitted := make(chan net.Conn)
	go func() {
		c, _ := d.Accept()
		admitted <- c
	}()
	d.wantClosed(d.dial())
	first.Close()
	client := d.dial()
	d.wantOpen(client, <-admitted)
}

func TestAStrangerIsClosedAfterProbation(t *testing.T) {
	d := open(t, 10, time.Millisecond)
	client, _ := d.enter()
	d.wantClosed(client)
}
