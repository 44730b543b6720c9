package grammar

import (
	"slices"
	"strings"
)

// Node is a directory or a command.
type Node struct {
	Path    string
	Help    string
	Command *Command // nil for a directory
	// Unsupported marks a command of ONTAP's that flexsh lacks, or a directory of only such commands.
	Unsupported bool
	// open marks an unsupported directory whose contents are not listed.
	open      bool
	privilege Privilege // the least that anything in it needs

	Parent   *Node
	children []*Node // by name
}

// Tree holds the commands.
type Tree struct {
	Root *Node
	// shortcuts are the directories that can be named without those above them.
	shortcuts []*Node
}

// NewTree returns an empty tree.
func NewTree() *Tree { return &Tree{Root: &Node{}} }

// Name returns the last word of the node's path.
func (n *Node) Name() string { return n.Path[strings.LastIndexByte(n.Path, ' ')+1:] }

// Find returns the node with a full path, or nil.
func (t *Tree) Find(path string) *Node {
	n := t.Root
	for name := range strings.FieldsSeq(path) {
		i := slices.IndexFunc(n.children, func(c *Node) bool { return c.Name() == name })
		if i < 0 {
			return nil
		}
		n = n.children[i]
	}
	return n
}

// ensure returns the node with a path. Nodes that it makes are unsupported.
func (t *Tree) ensure(path string) *Node {
	if n := t.Find(path); n != nil {
		return n
	}
	parent := t.ensure(path[:max(strings.LastIndexByte(path, ' '), 0)])
	n := &Node{Path: path, Parent: parent, Unsupported: true, privilege: Diagnostic}
	parent.children = append(parent.children, n)
	slices.SortFunc(parent.children, func(a, b *Node) int { return strings.Compare(a.Path, b.Path) })
	return n
}

// Add adds a command.
func (t *Tree) Add(c *Command) {
	n := t.ensure(c.Path)
	n.Command, n.Help = c, c.Help
	for ; n != nil; n = n.Parent {
		n.Unsupported, n.privilege = false, min(n.privilege, c.Privilege)
	}
}

// AddUnsupported records a command or a whole directory that flexsh lacks.
func (t *Tree) AddUnsupported(path string) {
	n := t.ensure(path)
	n.open = n.Unsupported
}

// AddShortcut lets a directory be named alone.
func (t *Tree) AddShortcut(path string) { t.shortcuts = append(t.shortcuts, t.ensure(path)) }

// Children returns what a directory offers at a privilege.
func (n *Node) Children(p Privilege) (visible []*Node) {
	for _, c := range n.children {
		if !c.Unsupported && c.privilege <= p {
			visible = append(visible, c)
		}
	}
	return visible
}

// Commands returns every command at or under the node, by path.
func (n *Node) Commands() (all []*Command) {
	if n.Command != nil {
		return []*Command{n.Command}
	}
	for _, c := range n.children {
		all = append(all, c.Commands()...)
	}
	return all
}

// Has reports whether anything under the node has a name.
func (n *Node) Has(name string) bool {
	return slices.ContainsFunc(n.children, func(c *Node) bool { return c.Name() == name || c.Has(name) })
}

func names(nodes []*Node) []string {
	list := make([]string, len(nodes))
	for i, n := range nodes {
		list[i] = n.Name()
	}
	return list
}

// Place is where a session stands.
type Place struct {
	Dir       *Node
	Privilege Privilege
}

// reading is one way to take the first words of a command.
type reading struct {
	node *Node
	used int
	// origin counts how far afield the first word was found: the current directory, the root, a shortcut.
	origin int
}

func (r reading) complete(words int) bool {
	return r.node.Command != nil || r.node.open || r.used == words
}

// descend follows every child that the next word abbreviates.
func descend(from reading, children []*Node, words []Word) (all []reading) {
	if from.used < len(words) && !words[from.used].Quoted {
		for _, name := range abbreviated(words[from.used].Text, names(children)) {
			child := children[slices.Index(names(children), name)]
			all = append(all, descend(reading{child, from.used + 1, from.origin}, child.children, words)...)
		}
	}
	if all == nil {
		return []reading{from}
	}
	return all
}

// readings returns the best ways to take the first words. An abbreviation may
// fit several names as long as the words after it settle the matter.
func (t *Tree) readings(at Place, words []Word) (best []reading) {
	all := descend(reading{node: at.Dir}, at.Dir.children, words)
	if at.Dir != t.Root {
		all = append(all, descend(reading{node: t.Root, origin: 1}, t.Root.children, words)...)
	}
	all = append(all, descend(reading{node: t.Root, origin: 2}, t.shortcuts, words)...)
	rank := func(r reading) []int {
		yes := map[bool]int{true: 1}
		exact := r.used > 0 && strings.EqualFold(words[0].Text, strings.Fields(r.node.Path)[len(strings.Fields(r.node.Path))-r.used])
		return []int{yes[r.used > 0], yes[exact], yes[r.complete(len(words)) && !r.node.Unsupported], r.used, yes[!r.node.Unsupported], -r.origin, yes[r.node.privilege <= at.Privilege]}
	}
	top := rank(slices.MaxFunc(all, func(a, b reading) int { return slices.Compare(rank(a), rank(b)) }))
	return slices.DeleteFunc(all, func(r reading) bool { return !slices.Equal(rank(r), top) })
}

// Resolve returns the command or directory that the first words name, and the words after them.
func (t *Tree) Resolve(at Place, words []Word) (*Node, []Word, error) {
	best := t.readings(at, words)
	r := best[0]
	var paths []string
	for _, each := range best {
		paths = append(paths, each.node.Path)
	}
	switch {
	case r.node.Unsupported && (r.complete(len(words)) || len(best) == 1 && Nearest(words[r.used].Text, names(r.node.children)) == ""):
		return nil, nil, unsupported(`"%s" is not supported.`, strings.Join(paths, `" or "`))
	case !r.complete(len(words)):
		return nil, nil, t.unrecognized(at, r, words[r.used])
	case len(best) > 1:
		return nil, nil, mistake("Ambiguous command.  Possible matches include:\n  %s", strings.Join(paths, "\n  "))
	}
	return r.node, words[r.used:], nil
}

func (t *Tree) unrecognized(at Place, r reading, w Word) error {
	options, prefix := names(r.node.children), r.node.Path+" "
	if r.used == 0 {
		options, prefix = slices.Concat(names(at.Dir.children), names(t.Root.children), names(t.shortcuts)), ""
	} else if w.isParameter() {
		return mistake("%q is a directory, not a command. \"%[1]s ?\" lists its commands.", r.node.Path)
	}
	if hint := Suggest(prefix, strings.ToLower(w.Text), options); hint != "" {
		return mistake("%q is not a recognized command.%s", w.Text, hint)
	}
	return mistake("%q is not a recognized command. \"%s?\" lists those there are.", w.Text, prefix)
}
