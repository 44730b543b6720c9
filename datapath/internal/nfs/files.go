package nfs

import (
	"flexsh/datapath/internal/vfs"
	"flexsh/internal/nfs3"
	"flexsh/internal/oncrpc"
	"flexsh/internal/xdr"
)

func getAttr(r *request) error {
	f, err := r.open(r.handleArg())
	if err != nil {
		return err
	}
	attr, err := f.GetAttr(r.ctx)
	if err != nil {
		return err
	}
	r.putAttr(f, &attr)
	return nil
}

func setAttr(r *request) error {
	handle, set := r.handleArg(), r.setAttrArg()
	if r.Args.Bool() {
		set.IfCtime = new(vfs.Time(nfs3.DecodeTime(&r.Args)))
	}
	f, err := r.open(handle)
	if err != nil {
		return err
	}
	change, err := f.SetAttr(r.ctx, set)
	if err != nil {
		return err
	}
	r.putChange(f, &change)
	return nil
}

func access(r *request) error {
	handle, asked := r.handleArg(), nfs3.Access(r.Args.Uint32())
	f, err := r.open(handle)
	if err != nil {
		return err
	}
	attr, err := f.GetAttr(r.ctx)
	if err != nil {
		return err
	}
	_, granted := Rights(f, &attr)
	r.putOptionalAttr(f, &attr)
	r.Reply.Uint32(uint32(granted & asked))
	return nil
}

func readLink(r *request) error {
	f, err := r.open(r.handleArg())
	if err != nil {
		return err
	}
	target, err := f.ReadLink(r.ctx)
	if err != nil {
		return err
	}
	r.putOptionalAttr(f, nil)
	r.Reply.String(target)
	return nil
}

// readHeadBytes precede a READ's data: attributes, count, EOF and length.
const readHeadBytes = 4 + nfs3.AttrBytes + 3*4

func read(r *request) error {
	handle, offset, asked := r.handleArg(), r.Args.Uint64(), r.Args.Uint32()
	f, err := r.resolve(handle)
	if err != nil {
		return err
	}
	// The volume reads straight into the place that the data has in the reply.
	count := int(min(asked, f.MaxTransfer()))
	r.Reserve(readHeadBytes + xdr.Padded(count))
	at := len(r.Reply.Buf) + readHeadBytes
	n, attr, err := f.Read(r.ctx, offset, r.Reply.Buf[at:at+count:at+count])
	if err != nil {
		return err
	}
	r.putOptionalAttr(f, &attr)
	r.Reply.Uint32(uint32(n))
	r.Reply.Bool(offset+uint64(n) >= attr.Size)
	r.Reply.OpaqueInPlace(n)
	return nil
}

func write(r *request) error {
	handle, offset, count := r.handleArg(), r.Args.Uint64(), r.Args.Uint32()
	stability := nfs3.Stability(r.Args.AtMost(uint32(nfs3.FileSync)))
	data := r.Args.Opaque(oncrpc.MaxRecord)
	f, err := r.resolve(handle)
	if err != nil {
		return err
	}
	if count > uint32(len(data)) {
		return nfs3.ErrInvalid
	}
	count = min(count, f.MaxTransfer())
	written, err := f.Write(r.ctx, offset, data[:count], stability != nfs3.Unstable)
	if err != nil {
		return err
	}
	stability = nfs3.Unstable
	if written.Stable {
		stability = nfs3.FileSync
	}
	r.putChange(f, &written.Change)
	r.Reply.Uint32(count)
	r.Reply.Uint32(uint32(stability))
	r.Reply.Uint64(written.Verifier)
	return nil
}

// commit covers the whole file, whatever range is asked for.
func commit(r *request) error {
	handle, _, _ := r.handleArg(), r.Args.Uint64(), r.Args.Uint32()
	f, err := r.open(handle)
	if err != nil {
		return err
	}
	verifier, err := f.Commit(r.ctx)
	if err != nil {
		return err
	}
	r.Reply.Bool(false) // no attributes before
	r.putOptionalAttr(f, nil)
	r.Reply.Uint64(verifier)
	return nil
}
