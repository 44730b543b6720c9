package export_test

import (
	"net/netip"
	"strings"
	"testing"

	"flexsh/datapath/export"
	"flexsh/datapath/spec"
)

func flavors(list string) (out []spec.Flavor) {
	for f := range strings.SplitSeq(list, ",") {
		out = append(out, spec.Flavor(f))
	}
	return out
}

func rule(index int, clients string, protocol spec.Protocol) spec.ExportRule {
	return spec.ExportRule{
		Index:     index,
		Clients:   []netip.Prefix{netip.MustParsePrefix(clients)},
		Protocols: []spec.Protocol{protocol},
	}
}

func TestFirstRuleMatchingAddressAndProtocolDecides(t *testing.T) {
	rules := []spec.ExportRule{
		rule(1, "10.0.0.0/8", spec.ProtocolCIFS),
		rule(2, "10.1.0.0/16", spec.ProtocolNFS4),
		rule(3, "10.1.0.0/16", spec.ProtocolNFS),
		rule(4, "10.0.0.0/8", spec.ProtocolAny),
		rule(5, "fe80::/10", spec.ProtocolNFS3),
	}
	for addr, want := range map[string]int{
		"10.1.2.3": 3, "::ffff:10.1.2.3": 3, "10.2.0.1": 4, "fe80::1%eth0": 5, "11.0.0.1": 0,
	} {
		got := 0
		if g := export.Check(rules, export.Client{Addr: netip.MustParseAddr(addr), Protocol: spec.ProtocolNFS3}); g.Rule != nil {
			got = g.Rule.Index
		}
		if got != want {
			t.Errorf("%s matched rule %d, want %d", addr, got, want)
		}
	}
}

func TestFlavoursDecideAccessAndIdentity(t *testing.T) {
	for _, c := range []struct {
		ro, rw, super, flavor  string
		root                   bool
		anon                   uint32
		read, write, anonymous bool
	}{
		{ro: "sys", rw: "sys", super: "none", flavor: "sys", read: true, write: true},
		{ro: "sys", rw: "sys", super: "none", flavor: "sys", root: true, read: true, write: true, anonymous: true},
		{ro: "sys", rw: "sys", super: "krb5", flavor: "sys", root: true, read: true, write: true, anonymous: true},
		{ro: "any", rw: "any", super: "any", flavor: "sys", root: true, read: true, write: true},
		{ro: "any", rw: "any", super: "any", flavor: "none", read: true, write: true, anonymous: true},
		{ro: "sys", rw: "never", super: "sys", flavor: "sys", read: true},
		{ro: "never", rw: "any", super: "any", flavor: "sys"},
		{ro: "sys,never", rw: "any", super: "any", flavor: "sys"},
		{ro: "krb5", rw: "sys", super: "sys", flavor: "sys"},
		{ro: "sys", rw: "sys", super: "sys", flavor: "none"},
		{ro: "none", rw: "sys", super: "sys", flavor: "sys", read: true, anonymous: true},
		{ro: "sys", rw: "none", super: "sys", flavor: "sys", read: true, write: true, anonymous: true},
		{ro: "sys", rw: "sys", super: "none", flavor: "sys", root: true, anon: 65535},
	} {
		r := rule(1, "0.0.0.0/0", spec.ProtocolAny)
		r.ReadOnly, r.ReadWrite, r.Superuser, r.AnonUID = flavors(c.ro), flavors(c.rw), flavors(c.super), c.anon
		g := export.Check([]spec.ExportRule{r}, export.Client{
			Addr: netip.MustParseAddr("10.0.0.1"), Protocol: spec.ProtocolNFS3, Flavor: spec.Flavor(c.flavor), Root: c.root,
		})
		if g.Read != c.read || g.Write != c.write || g.Anonymous != c.anonymous {
			t.Errorf("%+v: got %+v", c, g)
		}
	}
}
