package spec

import (
	"net/netip"
	"time"
)

// Vserver is the desired state of one data Vserver's file service.
type Vserver struct {
	ID   string // a UUID
	Name string
	// HandleKey authenticates file handles. It is random, secret and never changes.
	HandleKey []byte
	// NFSv3 is true while the Vserver is running with NFS and version 3 enabled.
	NFSv3 bool
	// NFSv40 and NFSv41 are the same for the minor versions of NFSv4.
	NFSv40, NFSv41 bool
	// An NFSv4 client that is silent for NFSv4Lease loses its locks. After a node
	// restarts, its clients have NFSv4Grace to reclaim theirs.
	NFSv4Lease, NFSv4Grace time.Duration
	// Stopped is true while the Vserver is not running.
	Stopped bool
	// SMB is set while the Vserver is running with its SMB server up.
	SMB *SMBServer
	// MaxTransferBytes caps one read or write; zero means 1 MiB.
	MaxTransferBytes uint32
	// ExportPolicies holds each policy's rules in index order.
	ExportPolicies map[string][]ExportRule
}

// ExportRule is one rule of an export policy. The first rule that matches a
// client and its protocol decides; with none the client gets nothing.
type ExportRule struct {
	Index     int
	Clients   []netip.Prefix
	Protocols []Protocol
	ReadOnly  []Flavor
	ReadWrite []Flavor
	Superuser []Flavor
	AnonUID   uint32
	AllowSUID bool
}

// Protocol is an access protocol as an export rule names it.
type Protocol string

// Access protocols.
const (
	ProtocolAny  Protocol = "any"
	ProtocolNFS  Protocol = "nfs"
	ProtocolNFS3 Protocol = "nfs3"
	ProtocolNFS4 Protocol = "nfs4"
	ProtocolCIFS Protocol = "cifs"
)

// Flavor is an authentication flavour as an export rule names it.
type Flavor string

// Authentication flavours.
const (
	FlavorAny   Flavor = "any"
	FlavorNone  Flavor = "none"
	FlavorNever Flavor = "never"
	FlavorSys   Flavor = "sys"
)

// QoSGroup limits the clients of the volumes that name it. Zero is no limit.
type QoSGroup struct {
	Name              string
	MaxIOPS           uint64
	MaxBytesPerSecond uint64
	// Shared makes the volumes share one allowance; otherwise each has its own.
	Shared bool
}
