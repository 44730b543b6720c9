package model

import "net/netip"

// DefaultIPspace is where Vservers, LIFs and peers go unless they are given another.
const DefaultIPspace = "Default"

// IPspace groups Vservers, LIFs and cluster peers.
type IPspace struct {
	ID   string
	Name string
}

// ServicePolicy says what a LIF is for.
type ServicePolicy string

// Service policies.
const (
	InterclusterPolicy ServicePolicy = "default-intercluster"
	DataFilesPolicy    ServicePolicy = "default-data-files"
	ManagementPolicy   ServicePolicy = "default-management"
)

// LIF is an address of a Vserver on one node.
type LIF struct {
	ID                 string
	Name               string
	Vserver, VserverID string
	IPspace            string
	ServicePolicy      ServicePolicy
	Address            netip.Prefix
	HomeNode           string
	CurrentNode        string
	Up                 bool // its administrative status
	Hardware           LIFHardware
}

// LIFHardware holds the settings that are only stored and shown.
type LIFHardware struct {
	HomePort                                                       string
	FailoverPolicy, FailoverGroup, FirewallPolicy, BroadcastDomain string
	AutoRevert                                                     bool
}

// LIFCreate asks for a LIF. ServicePolicy defaults to data files in a data
// Vserver, and to management elsewhere.
type LIFCreate struct {
	Vserver, Name string
	ServicePolicy ServicePolicy
	Address       netip.Prefix
	HomeNode      string
	Down          bool
	Hardware      LIFHardware
}

// LIFModify changes a LIF. Setting CurrentNode migrates it, and setting that to "" reverts it.
type LIFModify struct {
	Vserver, Name         string
	ServicePolicy         *ServicePolicy
	Address               *netip.Prefix
	HomeNode, CurrentNode *string
	Up                    *bool
	Hardware              *LIFHardware
}
