package remote

import (
	"context"

	"flexsh/datapath/internal/vfs"
)

// Serve carries out a request that an FS from NewFS made, and returns the reply.
func Serve(ctx context.Context, fs vfs.FS, message []byte) []byte {
	var r reply
	q, data, err := decode[request](message)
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
