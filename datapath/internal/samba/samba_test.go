package samba

import (
	"bytes"
	"encoding/binary"
	"slices"
	"strings"
	"testing"

	"flexsh/datapath/spec"
)

func FuzzTextStaysTextInTheConfiguration(f *testing.F) {
	for _, text := range []string{"plain", "a\n[other]\npath = /", "joins the next line\\", "%$(HOME) %U", "a\rb\x00c", `"quoted"`} {
		f.Add(text)
	}
	names := func(text string) (names []string) {
		server := &spec.SMBServer{Name: "S", Workgroup: "W", Comment: text, Shares: []spec.SMBShare{{Name: "data", Path: text, Comment: text}}}
		for line := range strings.Lines(newConfig(server).smbConf()) {
			name, _, _ := strings.Cut(line, "=")
			if names = append(names, name); strings.ContainsAny(line, "%\\\"\r\x00") {
				names = append(names, "special: "+line)
			}
		}
		return names
	}
	f.Fuzz(func(t *testing.T, text string) {
		if got, want := names(text), names(""); !slices.Equal(got, want) {
			t.Errorf("got the settings %q, want %q", got, want)
		}
	})
}

func TestShareACLPutsDenialsFirstAndNeverOpensByBeingEmpty(t *testing.T) {
	c := newConfig(&spec.SMBServer{Users: []spec.SMBUser{{Name: "ann", UID: 5}}})
	everyone := func(p spec.SharePermission) spec.ShareAccess {
		return spec.ShareAccess{User: spec.Everyone, Permission: p}
	}
	for want, acl := range map[string][]spec.ShareAccess{
		openToAll:                {everyone(spec.FullControl)},
		"D:(D;;0x001f01ff;;;WD)": {{User: "gone", Permission: spec.FullControl}},
		"D:(D;;0x001f01ff;;;" + machineSID().String() + "-1010)(A;;0x001200a9;;;WD)": {everyone(spec.ReadShare), {User: "ann", Permission: spec.NoAccess}},
	} {
		if got := c.sddl(&spec.SMBShare{ACL: acl}); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}

func reply(command uint16, status uint32, sessionFlags uint16) []byte {
	frame := append([]byte{0, 0, 0, 72, 0xfe, 'S', 'M', 'B'}, make([]byte, 68)...)
	binary.LittleEndian.PutUint32(frame[4+8:], status)
	binary.LittleEndian.PutUint16(frame[4+12:], command)
	binary.LittleEndian.PutUint16(frame[4+66:], sessionFlags)
	return frame
}

func TestOnlyAUsersLoginEndsAConnectionsProbation(t *testing.T) {
	const negotiate, sessionSetup, moreNeeded, refused, anonymous = 0, 1, 0xc0000016, 0xc000006d, 2
	before := slices.Concat(reply(negotiate, 0, 0), reply(sessionSetup, moreNeeded, 0), reply(sessionSetup, refused, 0), reply(sessionSetup, 0, anonymous), []byte{0, 0, 0, 1, 7})
	var passed bytes.Buffer
	if err := passLogin(&passed, bytes.NewReader(before)); err == nil || !bytes.Equal(passed.Bytes(), before) {
		t.Errorf("without a login got %v after %d bytes", err, passed.Len())
	}
	passed.Reset()
	login := slices.Concat(before, reply(sessionSetup, 0, 0))
	if err := passLogin(&passed, bytes.NewReader(slices.Concat(login, []byte("more")))); err != nil || !bytes.Equal(passed.Bytes(), login) {
		t.Errorf("with a login got %v after %d bytes", err, passed.Len())
	}
}

func TestGivingAFormerUsersIDToAnotherDropsTheClients(t *testing.T) {
	with := func(users ...spec.SMBUser) *spec.SMBServer { return &spec.SMBServer{Users: users} }
	c := newConfig(with(spec.SMBUser{Name: "first", UID: 5})).followedBy(with()).followedBy(with())
	if !c.mustRestartFor(with(spec.SMBUser{Name: "second", UID: 5})) || c.mustRestartFor(with(spec.SMBUser{Name: "second", UID: 6})) {
		t.Error("a new user should drop the clients only if it takes the former user's ID")
	}
}
