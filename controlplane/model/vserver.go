package model

import (
	"net/netip"

	"flexsh/datapath/spec"
)

// VserverType tells the Vservers that serve files from those that stand for
// the cluster, a node or an IPspace.
type VserverType string

// Vserver types.
const (
	DataVserver   VserverType = "data"
	AdminVserver  VserverType = "admin"
	NodeVserver   VserverType = "node"
	SystemVserver VserverType = "system"
)

// Vserver is a storage virtual machine.
type Vserver struct {
	ID      string
	Name    string
	Type    VserverType
	IPspace string
	Comment string

	// The rest is for data Vservers.
	Running                  bool
	RootVolume, RootVolumeID string
	Aggregate                string // of the root volume
	Language                 string
	NFS                      *NFSServer  // nil until it is created
	CIFS                     *CIFSServer `json:",omitempty"` // likewise
}

// VserverCreate asks for a data Vserver and its root volume.
type VserverCreate struct {
	Name                  string
	RootVolume, Aggregate string
	SecurityStyle         string
	Language              string
	IPspace               string
	Comment               string
}

// VserverModify changes a Vserver.
type VserverModify struct {
	Name              string
	Comment, Language *string
	Running           *bool
}

// NFSServer is a Vserver's NFS service.
type NFSServer struct {
	Enabled                        bool
	V3, V40, V41                   bool
	MaxTransferBytes               uint32
	V4LeaseSeconds, V4GraceSeconds uint32
}

// NFSSettings creates or changes an NFS server.
type NFSSettings struct {
	Vserver                        string
	Enabled, V3, V40, V41          *bool
	MaxTransferBytes               *uint32
	V4LeaseSeconds, V4GraceSeconds *uint32
}

// DefaultExportPolicy is the policy that a Vserver starts with. It has no rules.
const DefaultExportPolicy = "default"

// ExportPolicy is a named list of rules, in index order.
type ExportPolicy struct {
	ID                 uint64
	Name               string
	Vserver, VserverID string
	Rules              []ExportRule
}

// ExportPolicyModify changes a policy. An empty NewName and nil Rules leave those alone.
type ExportPolicyModify struct {
	Vserver, Name string
	NewName       string
	Rules         []ExportRuleSettings
}

// ExportRule is a rule with its clients as they were written.
type ExportRule struct {
	spec.ExportRule
	ClientMatch []string
}

// ExportRuleSettings creates or changes a rule. Nil lists are left alone. A new
// rule needs ClientMatch, ReadOnly and ReadWrite; it goes last if Index is
// zero, and otherwise pushes a rule that has that index down.
type ExportRuleSettings struct {
	Vserver, Policy string
	Index           int
	// ClientMatch holds addresses, address/length and address/netmask.
	ClientMatch                    []string
	Protocols                      []spec.Protocol
	ReadOnly, ReadWrite, Superuser []spec.Flavor
	AnonUID                        *uint32
	AllowSUID                      *bool
	NewIndex                       *int // moves an existing rule
}

// AccessCheck asks what a client may do in a volume.
type AccessCheck struct {
	Volume   VolumeRef
	Client   netip.Addr
	Protocol spec.Protocol
	Flavor   spec.Flavor
	Write    bool
}

// AccessStep is the verdict at one junction on the way from "/" to a volume.
type AccessStep struct {
	Path, Policy, Volume string
	RuleIndex            int    // zero if no rule matched
	Access               string // "read", "read-write" or "denied"
}

// QoSGroup is a throughput ceiling for volumes of one Vserver. Zero is no limit.
type QoSGroup struct {
	spec.QoSGroup
	ID                 string
	Vserver, VserverID string
	Workloads          int
}

// QoSGroupCreate asks for a policy group.
type QoSGroupCreate struct {
	Vserver string
	spec.QoSGroup
}

// QoSGroupModify changes or renames a policy group.
type QoSGroupModify struct {
	Name                       string
	NewName                    *string
	MaxIOPS, MaxBytesPerSecond *uint64
}
