package nfs

import (
	"flexsh/datapath/internal/vfs"
	"flexsh/internal/nfs3"
)

func fsStat(r *request) error {
	f, err := r.open(r.handleArg())
	if err != nil {
		return err
	}
	space, err := f.Space(r.ctx)
	if err != nil {
		return err
	}
	r.putOptionalAttr(f, nil)
	// Nothing is kept back for the superuser, so what is free is also available.
	for _, n := range []uint64{
		space.TotalBytes, space.FreeBytes, space.FreeBytes,
		space.TotalFiles, space.FreeFiles, space.FreeFiles,
	} {
		r.Reply.Uint64(n)
	}
	r.Reply.Uint32(0) // seconds for which that holds
	return nil
}

func fsInfo(r *request) error {
	const (
		blockBytes   = 4096
		listingBytes = 64 << 10

		hasLinks, hasSymlinks, homogeneous, canSetTime = 0x1, 0x2, 0x8, 0x10
	)
	f, err := r.open(r.handleArg())
	if err != nil {
		return err
	}
	r.putOptionalAttr(f, nil)
	for range 2 { // for reads and for writes: largest, preferred and best multiple
		r.Reply.Uint32(f.MaxTransfer())
		r.Reply.Uint32(f.MaxTransfer())
		r.Reply.Uint32(blockBytes)
	}
	r.Reply.Uint32(listingBytes)
	r.Reply.Uint64(vfs.MaxFileSize)
	nfs3.Time(1).Encode(&r.Reply) // the precision of times
	r.Reply.Uint32(hasLinks | hasSymlinks | homogeneous | canSetTime)
	return nil
}

func pathConf(r *request) error {
	f, err := r.open(r.handleArg())
	if err != nil {
		return err
	}
	r.putOptionalAttr(f, nil)
	r.Reply.Uint32(vfs.MaxLinks)
	r.Reply.Uint32(vfs.MaxName)
	r.Reply.Bool(true)  // a long name is refused, not cut
	r.Reply.Bool(true)  // only the superuser gives files away
	r.Reply.Bool(false) // case is not ignored
	r.Reply.Bool(true)  // case is kept
	return nil
}
