package fusefs

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"flexsh/datapath/internal/vfs"
)

// groupsKeptFor bounds how long a process that leaves a group, and changes nothing else, still counts as a member.
const groupsKeptFor = time.Second

// groupCache holds processes' supplementary groups, which the kernel does not send.
type groupCache struct {
	mu     sync.Mutex
	since  time.Time
	groups map[fuse.Caller][]uint32
}

func (m *Mount) credOf(in *fuse.InHeader) vfs.Cred {
	who := vfs.Cred{UID: in.Uid, GID: in.Gid}
	// An SMB user has one group.
	if m.opts.Samba == nil && !who.IsRoot() {
		who.Groups = m.groups.of(in.Caller)
	}
	return who
}

func (c *groupCache) of(caller fuse.Caller) []uint32 {
	c.mu.Lock()
	defer c.mu.Unlock()
	if time.Since(c.since) > groupsKeptFor {
		c.since, c.groups = time.Now(), map[fuse.Caller][]uint32{}
	}
	groups, known := c.groups[caller]
	if !known {
		groups = readGroups(caller)
		c.groups[caller] = groups
	}
	return groups
}

// readGroups returns none if the process is gone, or if its ID means another
// user's process here, as it can when the mount is in another PID namespace.
func readGroups(caller fuse.Caller) (groups []uint32) {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", caller.Pid))
	for line := range strings.Lines(string(status)) {
		name, rest, _ := strings.Cut(line, ":")
		switch fields := strings.Fields(rest); name {
		case "Uid":
			if len(fields) != 4 || fields[3] != fmt.Sprint(caller.Uid) {
				return nil
			}
		case "Groups":
			for _, field := range fields {
				if gid, err := strconv.ParseUint(field, 10, 32); err == nil {
					groups = append(groups, uint32(gid))
				}
			}
		}
	}
	return groups
}
