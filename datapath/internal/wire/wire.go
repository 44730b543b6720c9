// Package wire defines the messages between a cache and its origin. It knows
// no transport: a Link may lose, delay, repeat and reorder them.
//
// Three kinds of number put messages in order, and all are store stamps, so
// none ever repeats:
//   - The origin's stamps number sessions, delegations, XLD epochs, file
//     versions, items and callbacks. Of two things said about one file, the one
//     with the higher stamp is the later.
//   - A cache's stamps number its greetings, changes and flush rounds.
//   - Credit is two running totals that only grow.
package wire

import (
	"context"
	"time"

	"flexsh/datapath/internal/content"
	"flexsh/datapath/internal/locks"
	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/internal/volume"
)

// Version is the protocol's version. Every request carries it.
const Version = 1

// MaxPaths is the most files that one request asks the paths of.
const MaxPaths = 256

// MaxXLDs is the most that an origin leaves out on all its constituents, since one Hello may list them.
const MaxXLDs = 1 << 19

// Heartbeat is how often a cache renews its lease.
const Heartbeat = time.Second

// Link carries one cache's messages. After an error the request may or may not
// have arrived, and may yet arrive.
type Link interface {
	// Call keeps req, which must not be changed afterwards. Once it has returned a reply,
	// it is done with req.Data, and the reply's Data is the caller's alone.
	Call(ctx context.Context, req *Request) (*Reply, error)
	// Listen delivers the session's unanswered callbacks and then new ones, until
	// ctx or the session ends.
	Listen(ctx context.Context, req *Request, deliver func(Callback)) error
}

// Request is a message from a cache. It has one of the bodies; with none it
// only asks whether the origin is there.
type Request struct {
	Version int    `cbor:"1,keyasint"`
	Origin  string `cbor:"2,keyasint"` // volume IDs
	Cache   string `cbor:"3,keyasint"`
	Session uint64 `cbor:"4,keyasint,omitempty"`
	// Copy is the version that the cache has of the file the request is about.
	Copy *Copy `cbor:"5,keyasint,omitempty"`
	// Room lets the reply to a Lookup, or to a Get of no range, bring a file of up to
	// that size if it had to be recalled. Whoever waits for that is about to read it.
	Room uint64 `cbor:"6,keyasint,omitempty"`

	Hello   *Hello    `cbor:"10,keyasint,omitempty"`
	Renew   *Renew    `cbor:"11,keyasint,omitempty"`
	Ack     *Callback `cbor:"12,keyasint,omitempty"` // the cache holds nothing that the callback asks for
	Get     *Get      `cbor:"13,keyasint,omitempty"`
	Lookup  *Lookup   `cbor:"14,keyasint,omitempty"`
	List    *List     `cbor:"15,keyasint,omitempty"`
	Acquire *Acquire  `cbor:"16,keyasint,omitempty"`
	Change  *Change   `cbor:"17,keyasint,omitempty"`
	Flush   *Flush    `cbor:"18,keyasint,omitempty"`
	Salvage *Salvage  `cbor:"19,keyasint,omitempty"`
	Decline *Decline  `cbor:"20,keyasint,omitempty"`
	// Xattrs asks for a file's extended attributes.
	Xattrs *vfs.Inode  `cbor:"30,keyasint,omitempty"`
	Lock   *Lock       `cbor:"40,keyasint,omitempty"`
	Paths  []vfs.Inode `cbor:"41,keyasint,omitempty"` // asks for up to MaxPaths files' paths
	// Locks goes with a Lock, an Ack or the return of an XLD.
	Locks *LockReport `cbor:"42,keyasint,omitempty"`

	Data []byte `cbor:"-"` // of a write or a flush
}

// Copy names a version of a file.
type Copy struct {
	Inode   vfs.Inode `cbor:"1,keyasint"`
	Version uint64    `cbor:"2,keyasint"`
}

// XLD names one grant of an exclusive lock delegation.
type XLD struct {
	Inode vfs.Inode `cbor:"1,keyasint"`
	Epoch uint64    `cbor:"2,keyasint"`
}

// Hello begins a session, which ends the last one and all its data delegations.
// The origin drops the cache's XLDs that are not listed.
type Hello struct {
	Stamp uint64 `cbor:"1,keyasint"`
	XLDs  []XLD  `cbor:"2,keyasint,omitempty"`
	Renew Renew  `cbor:"3,keyasint"`
}

// Renew extends the session's lease and settles credit.
type Renew struct {
	// Settled totals the credit that the cache no longer needs set aside.
	Settled uint64 `cbor:"1,keyasint,omitempty"`
	// Modified lists the held files changed since the last renewal.
	Modified []vfs.Inode `cbor:"2,keyasint,omitempty"`
	// Extra lengthens this one lease, to outlast a planned jump of the clock.
	Extra time.Duration `cbor:"3,keyasint,omitempty"`
	// Remaining is what is left of the cache's lease. The origin honours it even
	// if leases have been shortened, since this reply may not arrive.
	Remaining time.Duration `cbor:"4,keyasint,omitempty"`
	// Locks reports on the files whose locks have changed, and in a Hello on all.
	Locks []LockReport `cbor:"40,keyasint,omitempty"`
}

// Get asks for a file's item and the data in Range, which may be empty.
type Get struct {
	XLD   XLD           `cbor:"1,keyasint"` // with epoch 0 unless the cache holds the file
	Range content.Range `cbor:"2,keyasint"`
	// Acquiring says that the cache awaits the answer to an Acquire. If that has
	// granted the XLD, the item says Yours and the XLD is not recalled.
	Acquiring bool `cbor:"3,keyasint,omitempty"`
}

// Lookup asks for the items of a directory and of the file with a name in it.
// If there is none and the directory is small, all its names come instead.
type Lookup struct {
	Dir  vfs.Inode `cbor:"1,keyasint"`
	Name string    `cbor:"2,keyasint"`
}

// List asks for a directory's item and a page of its names, with their items.
type List struct {
	Dir    vfs.Inode `cbor:"1,keyasint"`
	Cookie uint64    `cbor:"2,keyasint,omitempty"`
}

// Acquire asks for a file's XLD. A reply without items refuses it.
type Acquire struct {
	Inode vfs.Inode `cbor:"1,keyasint"`
}

// Op is the kind of a Change.
type Op uint8

// Kinds of change.
const (
	OpWrite   Op = iota + 1 // File, Offset, and the request's Data
	OpSetAttr               // File, Set
	OpCreate                // Dir, Name, New, WantXLD
	OpLink                  // File, Dir, Name
	OpRemove                // Dir, Name, IsDir
	OpRename                // Dir, Name, ToDir, ToName
)

// Change is an operation that the origin decides. It takes effect at most
// once: the origin stores the reply, and repeats it for the same ID. The reply
// has the item of each file changed, and the new state of each name.
type Change struct {
	ID uint64 `cbor:"1,keyasint"`
	// Floor is the lowest ID whose reply the cache still awaits.
	Floor uint64   `cbor:"2,keyasint"`
	Op    Op       `cbor:"3,keyasint"`
	Who   vfs.Cred `cbor:"4,keyasint"`

	File    vfs.Inode    `cbor:"5,keyasint,omitempty"`
	Offset  uint64       `cbor:"6,keyasint,omitempty"`
	Set     *vfs.SetAttr `cbor:"7,keyasint,omitempty"`
	Dir     vfs.Inode    `cbor:"8,keyasint,omitempty"`
	Name    string       `cbor:"9,keyasint,omitempty"`
	New     *vfs.NewFile `cbor:"10,keyasint,omitempty"`
	WantXLD bool         `cbor:"11,keyasint,omitempty"`
	IsDir   bool         `cbor:"12,keyasint,omitempty"`
	ToDir   vfs.Inode    `cbor:"13,keyasint,omitempty"`
	ToName  string       `cbor:"14,keyasint,omitempty"`

	// Doomed is the XLD on the file that the change would remove, if the cache has
	// durably noted that. The origin ends it without a flush, and recalls any other.
	Doomed *XLD `cbor:"15,keyasint,omitempty"`
}

// Flush carries dirty data. The messages of one round hold disjoint ranges, so
// their order does not matter. The first of a round to arrive applies Cut and
// shuts out all earlier rounds, so an empty one cancels a return that failed.
type Flush struct {
	XLD     XLD             `cbor:"1,keyasint"`
	Round   uint64          `cbor:"2,keyasint"`
	Cut     *uint64         `cbor:"3,keyasint,omitempty"`
	Extents []content.Range `cbor:"4,keyasint,omitempty"`
	Attr    *vfs.Attr       `cbor:"5,keyasint,omitempty"`
	// Return gives the XLD back. The reply has the file's item.
	Return bool `cbor:"6,keyasint,omitempty"`
}

// Salvage asks for a range as it was in an old version of a file. The reply's
// Changed lists what can no longer be had.
type Salvage struct {
	Copy  Copy          `cbor:"1,keyasint"`
	Range content.Range `cbor:"2,keyasint"`
}

// Callback asks a cache to give up what it was granted on a file before Stamp:
// a data delegation or, after flushing, an XLD.
type Callback struct {
	Inode vfs.Inode `cbor:"1,keyasint"`
	Stamp uint64    `cbor:"2,keyasint"`
	// Epoch is that of the XLD recalled. Returning it answers the callback.
	Epoch uint64 `cbor:"3,keyasint,omitempty"`
	Evict Evict  `cbor:"4,keyasint,omitempty"`
}

// Decline answers a recall whose flush failed. The cache keeps the XLD, and
// whatever waited for the file fails. The next access recalls it again.
type Decline struct {
	Callback Callback `cbor:"1,keyasint"`
	Reason   string   `cbor:"2,keyasint"`
}

// Evict says why a recalled file's data is to leave the cache.
type Evict uint8

// Reasons to evict.
const (
	EvictNone Evict = iota
	EvictRenamed
	EvictOriginFull
	EvictStream // an alternate data stream of the file is being written
)

// Status says whether the origin dealt with a request.
type Status uint8

// Statuses. Only the first two settle the fate of a Change.
const (
	Done    Status = iota // see Errno
	Busy                  // nothing happened; Reason says what the origin waits for
	Resync                // the session is over; say Hello
	Refused               // Reason says why
	NotHere               // another node stores the volume
)

// Reply answers a Request. What it says is durable at the origin.
type Reply struct {
	Status Status    `cbor:"1,keyasint,omitempty"`
	Reason string    `cbor:"2,keyasint,omitempty"`
	Errno  vfs.Errno `cbor:"3,keyasint,omitempty"`
	// Stamp is at least that of everything in the reply.
	Stamp uint64 `cbor:"4,keyasint,omitempty"`

	Items   []Item          `cbor:"5,keyasint,omitempty"`
	Names   []Name          `cbor:"6,keyasint,omitempty"`
	EOF     bool            `cbor:"7,keyasint,omitempty"` // Names reach the end of the directory
	Lease   *Lease          `cbor:"8,keyasint,omitempty"`
	Credit  *Credit         `cbor:"9,keyasint,omitempty"`
	Lost    []Lost          `cbor:"10,keyasint,omitempty"`
	Changed []content.Range `cbor:"11,keyasint,omitempty"`
	// Damaged is the page that caused Errno, if one did.
	Damaged *content.Range `cbor:"12,keyasint,omitempty"`
	// Whole is set if Data was not asked for, and is all of that file (see Request.Room).
	Whole vfs.Inode `cbor:"14,keyasint,omitempty"`
	// ZeroTo comes in place of Data if the range asked for lies in a hole, and is
	// where the hole ends. Changed then reaches as far.
	ZeroTo uint64  `cbor:"13,keyasint,omitempty"`
	Xattrs *Xattrs `cbor:"30,keyasint,omitempty"`

	Verdicts []Verdict `cbor:"40,keyasint,omitempty"`
	Paths    []string  `cbor:"41,keyasint,omitempty"`

	Data []byte `cbor:"-"`
}

// Xattrs are all of a file's extended attributes, at a vfs.Attr.XattrVersion.
type Xattrs struct {
	Version uint64      `cbor:"1,keyasint"`
	List    []vfs.Xattr `cbor:"2,keyasint,omitempty"`
}

// Item returns the reply's item for a file, or nil.
func (r *Reply) Item(inode vfs.Inode) *Item {
	for i := range r.Items {
		if r.Items[i].Attr.ID.Inode == inode {
			return &r.Items[i]
		}
	}
	return nil
}

// Item is the state of one file at Stamp, and what the cache may do with it.
type Item struct {
	Stamp  uint64    `cbor:"1,keyasint"`
	Attr   vfs.Attr  `cbor:"2,keyasint"`
	Parent vfs.Inode `cbor:"3,keyasint,omitempty"` // of a directory
	Target string    `cbor:"4,keyasint,omitempty"` // of a symbolic link

	// Version is that of the contents, and Before what it was before this request.
	Version uint64 `cbor:"5,keyasint,omitempty"`
	Before  uint64 `cbor:"6,keyasint,omitempty"`
	// Prior is set if this request changed an existing file.
	Prior *vfs.Attr `cbor:"7,keyasint,omitempty"`
	Gone  bool      `cbor:"8,keyasint,omitempty"`

	// Delegation is the same number for as long as no other site has changed the
	// file. Zero grants nothing: the item answers one request and is not kept.
	Delegation uint64 `cbor:"9,keyasint,omitempty"`
	// Epoch grants the XLD, and Route then leads to the file.
	Epoch uint64       `cbor:"10,keyasint,omitempty"`
	Route volume.Route `cbor:"11,keyasint,omitempty"`
	// Yours says that the cache holds the XLD, so only it knows the attributes.
	Yours bool `cbor:"12,keyasint,omitempty"`

	// With block-level invalidation, Diffable says that asking with a Copy would
	// bring a Diff.
	Diffable bool  `cbor:"13,keyasint,omitempty"`
	Diff     *Diff `cbor:"14,keyasint,omitempty"`

	// Others covers the locks of other sites that the cache's own grants must keep
	// clear of: with an XLD all of them, and otherwise the modes that they deny.
	Others locks.Footprint `cbor:"40,keyasint,omitzero"`
}

// Diff lists the whole pages in which a file may differ from an older version.
type Diff struct {
	Since   uint64          `cbor:"1,keyasint"`
	Changed []content.Range `cbor:"2,keyasint,omitempty"`
}

// Name is a directory entry, or with Inode 0 the lack of one.
type Name struct {
	_      struct{} `cbor:",toarray"`
	Dir    vfs.Inode
	Name   string
	Inode  vfs.Inode
	Cookie uint64
}

// Lease lets a cache use its data delegations for Duration, and any Extra, from when it asked.
type Lease struct {
	Session  uint64        `cbor:"1,keyasint"`
	Duration time.Duration `cbor:"2,keyasint"`
	Space    vfs.Space     `cbor:"3,keyasint"`
}

// Credit is the space that the origin has set aside: Granted less Settled.
type Credit struct {
	Granted uint64 `cbor:"1,keyasint,omitempty"`
	// Target is how much the origin wants set aside. The cache settles any excess.
	Target uint64 `cbor:"2,keyasint,omitempty"`
}

// Lost tells a cache that it does not hold an XLD it has named.
type Lost struct {
	XLD XLD `cbor:"1,keyasint"`
	// BrokenAt is the file's version when an administrator revoked the XLD, or 0.
	BrokenAt uint64 `cbor:"2,keyasint,omitempty"`
	Gone     bool   `cbor:"3,keyasint,omitempty"`
}
