// Package export evaluates export policies. The file servers and the control
// plane's access check share it, so that they cannot disagree.
package export

import (
	"net/netip"
	"slices"

	"flexsh/datapath/spec"
)

// refusedUID, as a rule's AnonUID, shuts out whoever would be made anonymous.
const refusedUID = 65535

// Client is what a policy knows of a request.
type Client struct {
	Addr     netip.Addr
	Protocol spec.Protocol
	Flavor   spec.Flavor
	Root     bool // it claims user ID 0
}

// Grant is what a policy allows a client. The zero value allows nothing.
type Grant struct {
	// Rule is the rule that decided, or nil if none matched.
	Rule        *spec.ExportRule
	Read, Write bool
	// Anonymous means that the client acts as Rule.AnonUID, whoever it claims to be.
	Anonymous bool
}

// Check applies the first of rules that matches the client's address and protocol.
func Check(rules []spec.ExportRule, c Client) Grant {
	addr := c.Addr.Unmap().WithZone("")
	for i := range rules {
		rule := &rules[i]
		if covers(rule.Protocols, c.Protocol) &&
			slices.ContainsFunc(rule.Clients, func(p netip.Prefix) bool { return p.Contains(addr) }) {
			return apply(rule, c)
		}
	}
	return Grant{}
}

func covers(listed []spec.Protocol, p spec.Protocol) bool {
	isNFS := p == spec.ProtocolNFS3 || p == spec.ProtocolNFS4
	return slices.Contains(listed, p) || slices.Contains(listed, spec.ProtocolAny) ||
		isNFS && slices.Contains(listed, spec.ProtocolNFS)
}

func apply(rule *spec.ExportRule, c Client) Grant {
	// A client that reads anonymously meets the later lists as flavour "none".
	flavor, read := admit(rule.ReadOnly, c.Flavor)
	if !read {
		return Grant{Rule: rule}
	}
	flavor, write := admit(rule.ReadWrite, flavor)
	anonymous := flavor == spec.FlavorNone
	if c.Root && !anonymous {
		as, ok := admit(rule.Superuser, flavor)
		anonymous = !ok || as == spec.FlavorNone
	}
	if anonymous && rule.AnonUID == refusedUID {
		return Grant{Rule: rule}
	}
	return Grant{Rule: rule, Read: true, Write: write, Anonymous: anonymous}
}

// admit reports whether a list lets a flavour in, and as which flavour:
// "none" takes in every flavour that is not listed, but without its identity.
func admit(listed []spec.Flavor, f spec.Flavor) (spec.Flavor, bool) {
	switch {
	case slices.Contains(listed, spec.FlavorNever):
		return f, false
	case slices.Contains(listed, f), slices.Contains(listed, spec.FlavorAny):
		return f, true
	case slices.Contains(listed, spec.FlavorNone):
		return spec.FlavorNone, true
	}
	return f, false
}
