package origin

import (
	"flexsh/datapath/internal/content"
	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/internal/volume"
	"flexsh/datapath/internal/wire"
)

// less is subtraction that stops at zero.
func less(a, b uint64) uint64 { return a - min(a, b) }

func percent(of uint64, n int) uint64 { return of / 100 * uint64(n) }

func (r *peerRecord) reserved() uint64 { return r.Granted - r.Settled }

func (o *Origin) reserved() (total uint64) {
	for _, p := range o.peers {
		total += p.reserved()
	}
	return total
}

// space allows a file for each page, which bounds the metadata by the volume's size.
func (o *Origin) space(tx *volume.Tx) vfs.Space {
	size := o.config.Load().Volume.SizeBytes
	files := size / content.PageSize
	return vfs.Space{
		TotalBytes: size, FreeBytes: less(size, tx.UsedBytes()),
		TotalFiles: files, FreeFiles: less(files, tx.Files()),
	}
}

// creditTarget returns how much space to set aside for a cache: an equal share
// of what the volume has beyond the part that must stay free.
func (o *Origin) creditTarget(tx *volume.Tx, p *peer) uint64 {
	config := o.config.Load()
	if cache := config.cache(p.id); cache == nil || !cache.Writeback || config.Volume.ReadOnly {
		return 0
	}
	var sharers uint64
	for _, cache := range config.Volume.Caches {
		if cache.Writeback {
			sharers++
		}
	}
	size := config.Volume.SizeBytes
	room := less(size, tx.UsedBytes()+percent(size, config.Thresholds.MinFreePercent))
	return min(config.Thresholds.CreditBytes, room/sharers, less(room, o.reserved()-p.reserved()))
}

// topUp raises a cache's credit to its target. Credit begins with the first XLD.
func (o *Origin) topUp(tx *volume.Tx, p *peer, granting bool) *wire.Credit {
	credit := &wire.Credit{Target: o.creditTarget(tx, p)}
	p.change(tx, func(r *peerRecord) {
		if granting || r.Granted > 0 {
			r.Granted = max(r.Granted, r.Settled+credit.Target)
		}
		credit.Granted = r.Granted
	})
	return credit
}

// checkRoom undoes a write that takes the volume, with the credit it has
// given, past its size. Flushes are never checked: credit has paid for them.
func (o *Origin) checkRoom(tx *volume.Tx) error {
	if tx.Growth() <= 0 || tx.UsedBytes()+o.reserved() <= o.config.Load().Volume.SizeBytes {
		return nil
	}
	o.wakeTimers()
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, p := range o.peers {
		if p.connected() && p.reserved() > o.creditTarget(tx, p) {
			return &blocked{what: o.nameOf(p) + " to give back space set aside for it", pause: recheck}
		}
	}
	return vfs.ErrNoSpace
}

func (o *Origin) write(tx *volume.Tx, who vfs.Cred, file vfs.FileID, offset uint64, data []byte) (*volume.Edit, error) {
	if len(data) > vfs.MaxIO {
		return nil, vfs.ErrInvalid
	}
	e, err := tx.Write(who, file, offset, data)
	if err != nil {
		return nil, err
	}
	return e, o.checkRoom(tx)
}

func (o *Origin) create(tx *volume.Tx, who vfs.Cred, dir vfs.FileID, name string, file *vfs.NewFile) (*volume.Inode, error) {
	full := o.space(tx).FreeFiles == 0
	in, err := tx.Create(who, dir, name, file)
	if err == nil && full && tx.EditOf(dir.Inode) != nil {
		return nil, vfs.ErrNoSpace
	}
	return in, err
}
