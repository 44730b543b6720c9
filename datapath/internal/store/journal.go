package store

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"hash/crc32"

	"flexsh/internal/disk"
)

// A journal record is one transaction:
//
//	salt(8) checksum(4) length(4) seq(8) synced(8)
//	count, then for each run of pages written: address, pages, checksum
//	to the end, for each key: length, key, length+1 (0 deletes), value
//
// The checksum covers all that follows it, and numbers after the header are
// varints. Synced is the last record that was durable when this one was written.
const headerSize = 32

// journal is the write position. Records fill one half while the other is checkpointed.
type journal struct {
	salt   uint64
	seq    uint64 // of the last record
	half   int
	offset int
	buf    []byte
}

// encode returns the next record, valid until the next call.
func (j *journal) encode(tx *Tx, synced uint64) []byte {
	b := binary.BigEndian.AppendUint64(j.buf[:0], j.salt)
	b = binary.BigEndian.AppendUint64(b, 0)
	b = binary.BigEndian.AppendUint64(b, j.seq+1)
	b = binary.BigEndian.AppendUint64(b, synced)
	b = binary.AppendUvarint(b, uint64(len(tx.written)))
	for _, r := range tx.written {
		b = binary.AppendUvarint(b, r.addr)
		b = binary.AppendUvarint(b, r.pages)
		b = binary.AppendUvarint(b, uint64(r.sum))
	}
	for _, u := range tx.undo {
		b = append(binary.AppendUvarint(b, uint64(len(u.now.key))), u.now.key...)
		if u.now.value == nil {
			b = append(b, 0)
		} else {
			b = append(binary.AppendUvarint(b, uint64(len(u.now.value))+1), u.now.value...)
		}
	}
	binary.BigEndian.PutUint32(b[12:], uint32(len(b)))
	binary.BigEndian.PutUint32(b[8:], checksum(b[12:]))
	j.buf = b
	return b
}

func (j *journal) fits(record []byte) bool { return j.offset+len(record) <= halfSize }

func (j *journal) turn() { j.half, j.offset = 1-j.half, 0 }

func (j *journal) append(file disk.File, record []byte) error {
	if _, err := file.WriteAt(record, int64(journalStart+j.half*halfSize+j.offset)); err != nil {
		return err
	}
	j.offset += len(record)
	j.seq++
	return nil
}

// replay applies the records after last to changes. It returns the last one
// applied, and how many intact ones it leaves out. It stops at a record that a
// crash tore or lost, or whose pages it did. If a later record shows that one to
// have been durable, it is damage, and nothing is guessed.
func replay(file disk.File, last *mark, changes *overlay) (applied uint64, undone int, err error) {
	if last.Salt == 0 {
		return last.Seq, 0, nil
	}
	area := make([]byte, 2*halfSize)
	if err := readAt(file, area, journalStart); err != nil {
		return 0, 0, err
	}
	bodies, synced := findRecords(area, last.Salt)
	for seq := last.Seq + 1; ; seq++ {
		runs, entries, ok := decodeBody(bodies[seq])
		if !ok && seq <= synced {
			return 0, 0, fmt.Errorf("%w: journal record %d", ErrDamaged, seq)
		}
		if ok && seq > synced {
			if ok, err = arrived(file, runs); err != nil {
				return 0, 0, err
			}
		}
		if !ok {
			for later := range bodies {
				if later >= seq {
					undone++
				}
			}
			return seq - 1, undone, nil
		}
		for _, e := range entries {
			changes.ReplaceOrInsert(e)
		}
	}
}

// findRecords returns every intact record by number, and the last that any calls durable.
func findRecords(area []byte, salt uint64) (bodies map[uint64][]byte, synced uint64) {
	bodies = map[uint64][]byte{}
	lead := binary.BigEndian.AppendUint64(nil, salt)
	for {
		at := bytes.Index(area, lead)
		if at < 0 || len(area)-at < headerSize {
			return bodies, synced
		}
		area = area[at:]
		length := int(binary.BigEndian.Uint32(area[12:]))
		if length < headerSize || length > len(area) || checksum(area[12:length]) != binary.BigEndian.Uint32(area[8:]) {
			area = area[1:]
			continue
		}
		bodies[binary.BigEndian.Uint64(area[16:])] = area[headerSize:length]
		synced = max(synced, binary.BigEndian.Uint64(area[24:]))
		area = area[length:]
	}
}

func decodeBody(body []byte) (runs []run, entries []entry, ok bool) {
	ok = true
	number := func() uint64 {
		v, n := binary.Uvarint(body)
		ok, body = ok && n > 0, body[max(n, 0):]
		return v
	}
	take := func(n uint64) []byte {
		if ok = ok && n <= uint64(len(body)); !ok {
			return nil
		}
		taken := body[:n:n]
		body = body[n:]
		return taken
	}
	for count := number(); ok && count > 0; count-- {
		runs = append(runs, run{addr: number(), pages: number(), sum: uint32(number())})
	}
	for ok && len(body) > 0 {
		e := entry{key: string(take(number()))}
		if n := number(); n > 0 {
			e.value = take(n - 1)
		}
		entries = append(entries, e)
	}
	return runs, entries, ok
}

// arrived reports whether a record's pages reached the disk along with it.
func arrived(file disk.File, runs []run) (bool, error) {
	page := make([]byte, PageSize)
	for _, r := range runs {
		var sum uint32
		for addr := r.addr; addr < r.addr+r.pages; addr++ {
			if err := readAt(file, page, pageOffset(addr)); err != nil {
				return false, err
			}
			sum = foldSum(sum, checksum(page))
		}
		if sum != r.sum {
			return false, nil
		}
	}
	return true, nil
}

// foldSum adds a page's checksum to its run's.
func foldSum(sum, page uint32) uint32 {
	var b [4]byte
	binary.BigEndian.PutUint32(b[:], page)
	return crc32.Update(sum, castagnoli, b[:])
}
