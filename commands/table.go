package commands

import (
	_ "embed"
	"fmt"
	"slices"
	"strings"
	"sync"

	"flexsh/commands/internal/grammar"
)

// family is the commands of one file, and the help of their directories.
type family struct {
	directories map[string]string
	commands    []*command
}

func families() []family {
	return []family{
		sessionFamily(), clusterFamily(), membershipFamily(), backupFamily(), clusterPeerFamily(), storageFamily(), networkFamily(),
		vserverFamily(), vserverPeerFamily(), exportFamily(), cifsFamily(), locksFamily(),
		volumeFamily(), snapshotFamily(), flexcacheFamily(), flexcacheOriginFamily(), flexcacheDataFamily(), thresholdFamily(),
		qosFamily(), jobFamily(), statisticsFamily(), securityFamily(), certificateFamily(), labFamily(), labNodeFamily(), labClientFamily(), labTraceFamily(),
	}
}

//go:embed unsupported.txt
var unsupportedList string

// table is every command. It is built once and never changed.
type table struct {
	*grammar.Tree
	byPath map[string]*command
}

var theTable = sync.OnceValue(func() *table {
	t := &table{Tree: grammar.NewTree(), byPath: map[string]*command{}}
	all := families()
	for _, f := range all {
		for _, c := range f.commands {
			t.Add(&c.Command)
			t.byPath[c.Path] = c
		}
	}
	for _, f := range all {
		for path, help := range f.directories {
			t.Find(path).Help = help
		}
	}
	for _, c := range t.byPath {
		if c.selector != "" {
			t.connect(c)
		}
	}
	t.addUnsupported()
	for _, path := range []string{
		"volume flexcache", "volume snapshot", "vserver nfs", "vserver cifs", "vserver export-policy", "vserver locks",
		"storage aggregate", "storage disk", "system node", "volume qtree", "volume quota",
	} {
		t.AddShortcut(path)
	}
	return t
})

// connect lets a command select records as its show command does.
func (t *table) connect(c *command) {
	show := t.byPath[c.selector]
	if show == nil {
		panic(fmt.Sprintf("commands: %q selects through %q, which is not declared", c.Path, c.selector))
	}
	c.Fields = show.listing.fields
	for _, key := range c.Fields[:show.listing.keys] {
		if p := c.Param(key.Name); p != nil {
			p.Selects = true
		}
	}
}

func (t *table) addUnsupported() {
	for entry := range strings.SplitSeq(strings.ReplaceAll(unsupportedList, "\n  ", " "), "\n") {
		path, words, _ := strings.Cut(entry, ":")
		switch names := strings.Fields(words); {
		case entry == "" || entry[0] == '#':
		case strings.HasPrefix(words, " -"):
			for _, c := range t.byPath {
				if c.Path == path || t.Find(c.Path).Parent.Path == path {
					for _, name := range names {
						if c.Param(name[1:]) == nil {
							c.Unsupported = append(c.Unsupported, name[1:])
						}
					}
					slices.Sort(c.Unsupported)
				}
			}
		default:
			for _, name := range names {
				t.AddUnsupported(strings.TrimSpace(path + " " + name))
			}
		}
	}
}
