package samba

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"slices"
	"strings"
	"unicode"

	"flexsh/datapath/spec"
)

// Places in the sandbox.
const (
	configFile = "/etc/samba/smb.conf"
	usersFile  = "/etc/samba/smbpasswd"
	sharesDir  = "/shares"
	smbdAddr   = "127.0.0.1:445"
)

// sid is the subauthorities of a security identifier under the NT authority.
type sid []uint32

// machineSID is the same at every site. A user's SID follows from it and the
// user ID, so an NT ACL means the same users everywhere.
func machineSID() sid { return sid{21, 1718379896, 1936219491, 1633904741} }

// sidOf follows the rule of Samba's smbpasswd back end.
func sidOf(uid uint32) sid { return append(machineSID(), 2*uid+1000) }

func (s sid) String() string {
	text := "S-1-5"
	for _, n := range s {
		text += fmt.Sprint("-", n)
	}
	return text
}

// globals are the settings that no command changes.
const globals = `server role = standalone server
server min protocol = SMB2_02
smb ports = 445
interfaces = 127.0.0.1/8
bind interfaces only = yes
disable netbios = yes
server multi channel support = no
host msdfs = no
load printers = no
disable spoolss = yes
printcap name = /dev/null
printing = bsd
usershare max shares = 0
unix charset = UTF-8
passdb backend = smbpasswd:` + usersFile + `
ntlm auth = ntlmv2-only
map to guest = never
restrict anonymous = 2
private dir = /var/lib/samba/private
state directory = /var/lib/samba
cache directory = /var/cache/samba
lock directory = /run/samba
pid directory = /run/samba
ncalrpc dir = /run/samba/ncalrpc
log file = /var/log/samba/log
max smbd processes = 4096
max log size = 1024
enable core files = no
debug timestamp = no

; Neither a client nor Samba may keep anything that a recall could not reach.
oplocks = no
level2 oplocks = no
smb2 leases = no
durable handles = no
kernel change notify = no
posix locking = yes
strict locking = yes
strict sync = yes

; An NT ACL is kept whole, and leaves the mode alone.
vfs objects = acl_xattr streams_xattr
acl_xattr:ignore system acls = yes
store dos attributes = yes
ea support = yes
smbd max xattr size = 65536
read only = no
`

// config is one state of a server, in the forms that Samba and its mount need. It never changes.
type config struct {
	*spec.SMBServer
	folders map[string]*spec.SMBShare
	uids    map[uint32]bool // whether each user may log in
	// holders names the last user to have had each ID since the server started, who may still be connected.
	holders map[uint32]string
}

func newConfig(s *spec.SMBServer) *config {
	c := &config{SMBServer: s, folders: map[string]*spec.SMBShare{}, uids: map[uint32]bool{}, holders: map[uint32]string{}}
	for i := range s.Shares {
		c.folders[folderOf(&s.Shares[i])] = &s.Shares[i]
	}
	for _, u := range s.Users {
		c.uids[u.UID], c.holders[u.UID] = !u.Disabled, u.Name
	}
	return c
}

// followedBy returns the next state of the same run of the server.
func (c *config) followedBy(s *spec.SMBServer) *config {
	next := newConfig(s)
	for uid, name := range c.holders {
		next.holders[uid] = cmp.Or(next.holders[uid], name)
	}
	return next
}

// mustRestartFor reports whether a change must drop the clients. The mount shuts out a user
// by its ID, so it can tell neither user 0 from Samba itself, nor an ID's new holder from its last.
func (c *config) mustRestartFor(next *spec.SMBServer) bool {
	return next.Name != c.Name || next.Workgroup != c.Workgroup || c.uids[0] && !newConfig(next).uids[0] ||
		slices.ContainsFunc(next.Users, func(u spec.SMBUser) bool { return cmp.Or(c.holders[u.UID], u.Name) != u.Name })
}

// folderOf names a share in the mount, so that its path need not be written where Samba would interpret it.
func folderOf(share *spec.SMBShare) string {
	sum := sha256.Sum256([]byte(share.Name + "\x00" + share.Path))
	return hex.EncodeToString(sum[:12])
}

// inert returns text that Samba takes literally. Its syntax has no escapes, so
// the characters that it would act on become their full-width look-alikes.
func inert(text string) string {
	const toFullWidth = 0xFF01 - '!'
	return strings.Map(func(r rune) rune {
		switch {
		case strings.ContainsRune(`%\"`, r):
			return r + toFullWidth
		case unicode.IsControl(r):
			return ' '
		}
		return r
	}, text)
}

func choose(condition bool, yes, no string) string {
	if condition {
		return yes
	}
	return no
}

// smbConf relies on the control plane's rules for names, which leave nothing for inert to change.
func (c *config) smbConf() string {
	var b strings.Builder
	set := func(name, value string) { fmt.Fprintf(&b, "%s = %s\n", name, inert(value)) }
	b.WriteString("[global]\n" + globals)
	set("netbios name", c.Name)
	set("workgroup", c.Workgroup)
	set("server string", c.Comment)
	set("server signing", choose(c.SigningRequired, "mandatory", "default"))
	set("server smb encrypt", choose(c.EncryptionRequired, "required", "default"))
	for _, share := range c.Shares {
		fmt.Fprintf(&b, "\n[%s]\n", inert(share.Name))
		set("path", sharesDir+"/"+folderOf(&share))
		set("comment", share.Comment)
		set("browseable", choose(share.Browsable, "yes", "no"))
		set("hide unreadable", choose(share.AccessBased, "yes", "no"))
		set("server smb encrypt", choose(share.Encrypted || c.EncryptionRequired, "required", "default"))
	}
	return b.String()
}

// files returns the configuration. Users come first, so that their IDs get their names.
func (c *config) files() []file {
	var passwd, hashes strings.Builder
	for _, u := range c.Users {
		fmt.Fprintf(&passwd, "%s:x:%d:%d::/:/bin/false\n", u.Name, u.UID, u.GID)
		fmt.Fprintf(&hashes, "%s:%d:%s:%X:[%-11s]:LCT-00000001:\n", u.Name, u.UID, strings.Repeat("X", 32), u.NTHash, choose(u.Disabled, "DUX", "UX"))
	}
	return []file{
		{"/etc/passwd", passwd.String() + "root:x:0:0::/:/bin/false\nnobody:x:65534:65534::/:/bin/false\n", 0o644},
		{"/etc/hosts", "127.0.0.1 localhost " + hostName + "\n", 0o644},
		{"/etc/mtab", "shares " + sharesDir + " fuse rw 0 0\n", 0o644},
		{"/etc/group", "root:x:0:\nnogroup:x:65534:\n", 0o644},
		{"/etc/nsswitch.conf", "passwd: files\ngroup: files\nhosts: files\n", 0o644},
		{usersFile, hashes.String(), 0o600},
		{configFile, c.smbConf(), 0o644},
	}
}

// openToAll is the ACL of a share that Samba has not been told one for.
const openToAll = "D:(A;;0x001f01ff;;;WD)"

var shareMasks = map[spec.SharePermission]uint32{
	spec.NoAccess: 0x1f01ff, spec.ReadShare: 0x1200a9, spec.ChangeShare: 0x1301bf, spec.FullControl: 0x1f01ff,
}

// sddl returns a share's ACL, with its denials first.
func (c *config) sddl(share *spec.SMBShare) string {
	var denied, allowed string
	for _, entry := range share.ACL {
		who := "WD"
		if i := slices.IndexFunc(c.Users, func(u spec.SMBUser) bool { return u.Name == entry.User }); i >= 0 {
			who = sidOf(c.Users[i].UID).String()
		} else if entry.User != spec.Everyone {
			continue
		}
		if rest := fmt.Sprintf(";;0x%08x;;;%s)", shareMasks[entry.Permission], who); entry.Permission == spec.NoAccess {
			denied += "(D" + rest
		} else {
			allowed += "(A" + rest
		}
	}
	if allowed == "" {
		return "D:(D;;0x001f01ff;;;WD)"
	}
	return "D:" + denied + allowed
}
