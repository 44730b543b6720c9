package fusefs

import (
	"encoding/hex"
	"testing"

	"flexsh/datapath/internal/vfs"
)

// hiddenArchive is a value of version 5 for a hidden file made at the start of 2001.
const hiddenArchive = "00000500050000001100000022000000" + "00c09dc88573c001"

const start2001 vfs.Time = 978307200e9

func TestDOSValueSetsOnlyWhatDiffers(t *testing.T) {
	value, _ := hex.DecodeString(hiddenArchive)
	set, err := decodeDOS(value, &vfs.Attr{DOS: vfs.DOSArchive})
	if err != nil || set.DOS == nil || *set.DOS != 0x22 || set.Birth == nil || *set.Birth != start2001 {
		t.Fatalf("got %+v, %v", set, err)
	}
	// Windows cannot tell times apart that lie within one tick.
	attr := &vfs.Attr{DOS: 0x22, Birth: start2001 + 99}
	if set, err := decodeDOS(value, attr); err != nil || set != (vfs.SetAttr{}) {
		t.Errorf("the same value again gives %+v, %v", set, err)
	}
	if got := hex.EncodeToString(encodeDOS(attr)); got != hiddenArchive {
		t.Errorf("got %s", got)
	}
}

func FuzzDecodeDOS(f *testing.F) {
	value, _ := hex.DecodeString(hiddenArchive)
	f.Add(value)
	f.Add(value[:9])
	f.Add(append(value[:16:16], 255, 255, 255, 255, 255, 255, 255, 255))
	f.Fuzz(func(t *testing.T, value []byte) {
		attr := vfs.Attr{Type: vfs.Regular}
		set, err := decodeDOS(value, &attr)
		if err != nil {
			return
		}
		if err := attr.ApplySetAttr(vfs.Cred{}, &set, 1); err != nil || attr.Birth < 0 {
			t.Fatalf("got %+v, %v", attr, err)
		}
		if again, err := decodeDOS(encodeDOS(&attr), &attr); err != nil || again != (vfs.SetAttr{}) {
			t.Errorf("%+v does not survive encoding: %+v, %v", attr, again, err)
		}
	})
}
