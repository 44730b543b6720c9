package console

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"sync"

	"flexsh/commands"
	"flexsh/internal/cmdline"
)

// A terminal in one process drives a session in another by lines of JSON. After
// its hello it sends one line or completion at a time, and meanwhile only
// answers and cancellations. The types from package commands go as they are,
// so their field names and their constants' numbers belong to this version.
const (
	attachVersion = 1
	maxRequest    = 8 * cmdline.MaxLine // JSON may spend six bytes on one
)

type request struct {
	Version  int     `json:"version,omitempty"`
	JSON     bool    `json:"json,omitempty"`
	Line     *string `json:"line,omitempty"`
	Complete *string `json:"complete,omitempty"`
	Columns  int     `json:"columns,omitempty"`
	Rows     int     `json:"rows,omitempty"`
	Answer   *string `json:"answer,omitempty"`
	NoAnswer bool    `json:"noAnswer,omitempty"`
	Cancel   bool    `json:"cancel,omitempty"`
	Recall   *string `json:"recall,omitempty"`
}

type response struct {
	Version    int                  `json:"version,omitempty"`
	Stream     commands.Stream      `json:"stream,omitempty"`
	Text       string               `json:"text,omitempty"`
	Progress   *string              `json:"progress,omitempty"`
	Question   *commands.Question   `json:"question,omitempty"`
	Result     *commands.Result     `json:"result,omitempty"`
	Completion *commands.Completion `json:"completion,omitempty"`
}

// sender writes messages from any goroutine. A failure shows when the other side is next read.
type sender[T any] struct {
	mu  sync.Mutex
	out *json.Encoder
}

func (s *sender[T]) send(message T) {
	s.mu.Lock()
	defer s.mu.Unlock()
	_ = s.out.Encode(message)
}

// served is the session's end of an attachment. It implements commands.Terminal.
type served struct {
	*sender[response]
	ctx     context.Context
	request request
	answers <-chan request
}

func (s served) Print(stream commands.Stream, text string) {
	s.send(response{Stream: stream, Text: text})
}
func (s served) Progress(text string)      { s.send(response{Progress: &text}) }
func (s served) Size() (columns, rows int) { return s.request.Columns, s.request.Rows }

func (s served) Ask(q commands.Question) (string, error) {
	s.send(response{Question: &q})
	select {
	case r := <-s.answers:
		if r.Answer == nil {
			return "", commands.ErrNoAnswer
		}
		return *r.Answer, nil
	case <-s.ctx.Done():
		return "", s.ctx.Err()
	}
}

// ServeConn gives the terminal at the other end of conn a session, until it hangs up. It closes conn.
func ServeConn(ctx context.Context, conn io.ReadWriteCloser, open func(json bool) commands.Session) {
	var running sync.WaitGroup
	defer running.Wait()
	defer conn.Close()
	ctx, hangUp := context.WithCancel(ctx)
	defer hangUp()
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	out, in := &sender[response]{out: json.NewEncoder(conn)}, bufio.NewScanner(conn)
	in.Buffer(nil, maxRequest)
	var (
		session commands.Session
		answers chan request
		cancel  = func() {}
	)
	for in.Scan() {
		var r request
		switch err := json.Unmarshal(in.Bytes(), &r); {
		case err != nil:
			return
		case session == nil:
			if out.send(response{Version: attachVersion}); r.Version != attachVersion {
				return
			}
			session = open(r.JSON)
		case r.Line != nil:
			cancel()
			running.Wait()
			lineCtx, stop := context.WithCancel(ctx)
			answers, cancel = make(chan request, 1), stop
			t := served{out, lineCtx, r, answers}
			running.Go(func() {
				defer stop()
				out.send(response{Result: new(session.Run(lineCtx, *r.Line, t))})
			})
		case r.Complete != nil:
			cancel()
			running.Wait()
			out.send(response{Completion: new(session.Complete(*r.Complete, r.Columns))})
		case r.Recall != nil:
			cancel()
			running.Wait()
			session.Recall([]string{*r.Recall})
		case r.Cancel:
			cancel()
		default:
			select {
			case answers <- r:
			default:
			}
		}
	}
}

// attached is the terminal's end of an attachment.
type attached struct {
	*sender[request]
	in *json.Decoder
}

// AttachConn returns the session that ServeConn offers at the other end of conn.
func AttachConn(conn io.ReadWriter, asJSON bool) (commands.Session, error) {
	a := &attached{sender: &sender[request]{out: json.NewEncoder(conn)}, in: json.NewDecoder(conn)}
	a.send(request{Version: attachVersion, JSON: asJSON})
	var hello response
	if err := a.in.Decode(&hello); err != nil {
		return nil, fmt.Errorf("the other side hung up: %w", err)
	}
	if hello.Version != attachVersion {
		return nil, &VersionError{hello.Version}
	}
	return a, nil
}

// VersionError reports that the other side is a release that this one cannot attach to.
type VersionError struct{ version int }

func (e *VersionError) Error() string {
	return fmt.Sprintf("the other side speaks session protocol %d and this flexsh speaks %d; use the same release on both", e.version, attachVersion)
}

func (a *attached) Run(ctx context.Context, line string, t commands.Terminal) commands.Result {
	r := request{Line: &line}
	r.Columns, r.Rows = t.Size()
	a.send(r)
	defer context.AfterFunc(ctx, func() { a.send(request{Cancel: true}) })()
	for {
		var in response
		switch err := a.in.Decode(&in); {
		case err != nil:
			t.Print(commands.Failure, "\nError: The connection was lost, so the last command may or may not have run. The lab or the cluster has stopped.\n")
			return commands.Result{Failed: true, Stop: true, Exit: true}
		case in.Result != nil:
			return *in.Result
		case in.Progress != nil:
			t.Progress(*in.Progress)
		case in.Question == nil:
			t.Print(min(in.Stream, commands.Failure), in.Text)
		default:
			if answer, err := t.Ask(*in.Question); err == nil {
				a.send(request{Answer: &answer})
			} else if ctx.Err() == nil {
				a.send(request{NoAnswer: true})
			}
		}
	}
}

func (a *attached) Complete(line string, columns int) commands.Completion {
	a.send(request{Complete: &line, Columns: columns})
	var in response
	if a.in.Decode(&in) != nil || in.Completion == nil {
		return commands.Completion{Text: line} // the next line reports the loss
	}
	return *in.Completion
}

func (a *attached) Recall(lines []string) {
	for _, line := range lines {
		a.send(request{Recall: &line})
	}
}
