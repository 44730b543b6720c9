package remote

import (
	"context"

	"flexsh/datapath/internal/vfs"
)

// Server carries out the requests of other nodes' Senders.
type Server struct{ outcomes outcomes }

// Serve returns the reply to a request. It calls volume if it needs that.
func (s *Server) Serve(ctx context.Context, volume func() (vfs.FS, error), message []byte) []byte {
	q, data, err := decode[request](message)
	switch {
	case err != nil:
		return Fail(err)
	case q.Op == opOutcome:
		return s.report(ctx, q.ID)
	case q.ID.Number == 0 || !q.changes():
		return q.answer(ctx, volume, data)
	}
	o, isNew := s.outcomes.begin(q.ID)
	if !isNew {
		return Fail(vfs.ErrOutcomeUnknown) // its sender has given it up
	}
	answer := q.answer(ctx, volume, data)
	s.outcomes.end(q.ID, o, answer)
	return answer
}

// report answers opOutcome. A change that is not known was made before a restart, or
// has not arrived. It is shut out, since its client will now send it afresh.
func (s *Server) report(ctx context.Context, id changeID) []byte {
	o, isNew := s.outcomes.begin(id)
	if isNew {
		s.outcomes.end(id, o, nil)
	}
	select {
	case <-o.done:
		return encode(&reply{Known: o.reply != nil}, o.reply)
	case <-ctx.Done():
		return Fail(vfs.ErrOutcomeUnknown)
	}
}

func (q *request) answer(ctx context.Context, volume func() (vfs.FS, error), data []byte) []byte {
	var r reply
	fs, err := volume()
	if err == nil {
		data, err = q.run(ctx, fs, data, &r)
	}
	if err != nil {
		return Fail(err)
	}
	return encode(&r, data)
}

// Fail returns the reply that gives the caller err.
func Fail(err error) []byte { return encode(&reply{Failure: failureOf(err)}, nil) }

func (q *request) run(ctx context.Context, fs vfs.FS, in []byte, r *reply) (out []byte, err error) {
	if q.Count < 0 || q.Count > vfs.MaxIO {
		return nil, vfs.ErrInvalid
	}
	if q.Patience > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, q.Patience)
		defer cancel()
	}
	switch q.Op {
	case opGetAttr:
		r.Attr, err = fs.GetAttr(ctx, q.File)
	case opLookup:
		r.Attr, err = fs.Lookup(ctx, q.Who, q.File, q.Name)
	case opReadDir:
		r.Listing, err = fs.ReadDir(ctx, q.Who, q.File, q.Offset, min(q.Count, maxListing), q.Flag)
	case opReadLink:
		r.Target, err = fs.ReadLink(ctx, q.File)
	case opXattrs:
		r.Xattrs, err = fs.Xattrs(ctx, q.File)
	case opRead:
		var n int
		out = make([]byte, q.Count)
		n, r.Attr, err = fs.Read(ctx, q.Who, q.File, q.Offset, out)
		out = out[:n]
	case opCommit:
		r.Verifier, err = fs.Commit(ctx, q.File)
	case opSpace:
		r.Space, err = fs.Space(ctx)
	case opSetAttr:
		r.Change, err = fs.SetAttr(ctx, q.Who, q.File, q.Set)
	case opWrite:
		var w vfs.Written
		w, err = fs.Write(ctx, q.Who, q.File, q.Offset, in, q.Flag)
		r.Change, r.Stable, r.Verifier = w.Change, w.Stable, w.Verifier
	case opCreate:
		r.Attr, r.Change, err = fs.Create(ctx, q.Who, q.File, q.Name, q.New)
	case opLink:
		r.Attr, r.Change, err = fs.Link(ctx, q.Who, q.File, q.ToDir, q.ToName)
	case opRemove:
		r.Change, err = fs.Remove(ctx, q.Who, q.File, q.Name, q.Flag)
	case opRename:
		r.Change, r.ToChange, err = fs.Rename(ctx, q.Who, q.File, q.Name, q.ToDir, q.ToName)
	case opLock:
		err = fs.Lock(ctx, q.File, q.Lock, q.Intent)
	case opRelease:
		err = fs.Release(ctx, q.Clients)
	default:
		err = vfs.ErrInvalid
	}
	return out, err
}
