package commands

import (
	"context"
	"fmt"
	"math"
	"slices"

	"flexsh/commands/internal/grammar"
	"flexsh/controlplane"
	"flexsh/controlplane/model"
	"flexsh/datapath/spec"
)

var (
	flavor         = grammar.Enum(spec.FlavorAny, spec.FlavorNone, spec.FlavorNever, spec.FlavorSys, "krb5", "krb5i", "krb5p", "ntlm")
	flavors        = grammar.ListOf(grammar.Only(flavor, spec.FlavorAny, spec.FlavorNone, spec.FlavorNever, spec.FlavorSys))
	protocol       = grammar.Enum(spec.ProtocolAny, spec.ProtocolNFS, spec.ProtocolNFS3, spec.ProtocolNFS4, spec.ProtocolCIFS)
	protocols      = grammar.ListOf(protocol)
	identityNumber = grammar.Integer[uint32](0, math.MaxUint32)
	ruleIndex      = grammar.Integer(1, math.MaxInt32)
)

type ruleRow struct {
	policy model.ExportPolicy
	model.ExportRule
}

func exportFamily() family {
	return family{
		directories: map[string]string{
			"vserver nfs": "Manage Vservers' NFS service", "vserver export-policy": "Manage who may use volumes over NFS",
			"vserver export-policy rule": "Manage the rules of export policies",
		},
		commands: slices.Concat(nfsCommands(), ruleCommands(), []*command{
			show("vserver export-policy show", "Display export policies", layout{positional: "policyname", columns: []column{{"vserver", "Vserver", 15}, {"policyname", "Policy Name", 19}}},
				fromView(view.ExportPolicies), func(r *recorder, p model.ExportPolicy) {
					put(r, "vserver", vserverName, "Vserver", p.Vserver)
					put(r, "policyname", policyName, "Policy Name", p.Name).key()
					put(r, "policyid", count, "Policy ID", p.ID)
				}),
			action("vserver export-policy create", "Create an export policy with no rules", func(p *params) handler {
				var vserver, name string
				p.vserver(&vserver, "vserver", nil)
				arg(p, &name, "policyname", unusedName, "Policy Name").key()
				return func(c *call) error { return c.Client.CreateExportPolicy(c.ctx, vserver, name) }
			}),
			action("vserver export-policy delete", "Delete an export policy that no volume uses", func(p *params) handler {
				var vserver, name string
				p.policy(&vserver, &name)
				return func(c *call) error { return c.Client.DeleteExportPolicy(c.ctx, vserver, name) }
			}).deletes("vserver export-policy show"),
			checkAccess(),
		}),
	}
}

func (p *params) policy(vserver, name *string) {
	p.vserver(vserver, "vserver", func(v view) []string {
		return vserversOf(v.ExportPolicies(), func(x model.ExportPolicy) (string, bool) { return x.Vserver, x.Name == *name })
	})
	arg(p, name, "policyname", policyName, "Policy Name").key()
}

func nfsCommands() []*command {
	type operation = func(*controlplane.Client, context.Context, model.NFSSettings) error
	settings := func(do operation) func(*params) handler {
		return func(p *params) handler {
			var r model.NFSSettings
			p.vserver(&r.Vserver, "vserver", nil).positional()
			opt(p, &r.Enabled, "access", boolean, "General NFS Access")
			opt(p, &r.V3, "v3", enabled, "NFS v3")
			opt(p, &r.V40, "v4.0", enabled, "NFS v4.0").byDefault("enabled")
			opt(p, &r.V41, "v4.1", enabled, "NFS v4.1").byDefault("enabled")
			opt(p, &r.V4LeaseSeconds, "v4-lease-seconds", identityNumber, "Seconds of Silence After Which an NFSv4 Client Loses Its Locks").byDefault("30").advanced()
			opt(p, &r.V4GraceSeconds, "v4-grace-seconds", identityNumber, "Seconds in Which to Reclaim Locks After a Restart").byDefault("45").advanced()
			fixed(p, "v4-numeric-ids", enabled, "Owners as Numbers in NFSv4", true)
			for _, feature := range []string{"v4.0-acl", "v4.1-acl", "v4.1-pnfs", "v4.0-read-delegation", "v4.0-write-delegation", "v4.1-read-delegation", "v4.1-write-delegation"} {
				fixed(p, feature, enabled, "An NFSv4 Feature That Is Not Offered", false)
			}
			fixed(p, "tcp", enabled, "TCP", true)
			fixed(p, "v3-64bit-identifiers", enabled, "64-Bit File and File System IDs", true)
			opt(p, &r.MaxTransferBytes, "tcp-max-xfer-size", identityNumber, "Largest Read or Write, in Bytes").byDefault("1048576")
			return func(c *call) error { return do(c.Client, c.ctx, r) }
		}
	}
	onVserver := func(run func(c *call, vserver string) error) func(*params) handler {
		return func(p *params) handler {
			var vserver string
			p.vserver(&vserver, "vserver", nil).positional()
			return func(c *call) error { return run(c, vserver) }
		}
	}
	turn := func(on bool) func(*params) handler {
		return onVserver(func(c *call, vserver string) error {
			return c.Client.ModifyNFS(c.ctx, model.NFSSettings{Vserver: vserver, Enabled: &on})
		})
	}
	return []*command{
		action("vserver nfs create", "Create a Vserver's NFS server", settings((*controlplane.Client).CreateNFS)),
		action("vserver nfs modify", "Change a Vserver's NFS server", settings((*controlplane.Client).ModifyNFS)).modifies("vserver nfs show"),
		action("vserver nfs on", "Start a Vserver's NFS server", turn(true)),
		action("vserver nfs off", "Stop a Vserver's NFS server", turn(false)),
		action("vserver nfs delete", "Delete a Vserver's NFS server", onVserver(func(c *call, vserver string) error {
			return c.Client.DeleteNFS(c.ctx, vserver)
		})).deletes("vserver nfs show"),
		action("vserver nfs status", "Say whether a Vserver's NFS server is running", onVserver(nfsStatus)).reads(),
		show("vserver nfs show", "Display NFS servers", layout{positional: "vserver", columns: []column{
			{"vserver", "Vserver", 12}, {"access", "General\nAccess", 7}, {"v3", "v3", 8}, {"v4.0", "v4.0", 8}, {"v4.1", "v4.1", 8}, {"tcp", "TCP", 8},
		}}, fromView(func(v view) []model.Vserver {
			return slices.DeleteFunc(slices.Clone(v.Vservers()), func(x model.Vserver) bool { return x.NFS == nil })
		}), func(r *recorder, v model.Vserver) {
			var nfs model.NFSServer
			if v.NFS != nil {
				nfs = *v.NFS
			}
			put(r, "vserver", vserverName, "Vserver", v.Name).key()
			put(r, "access", boolean, "General NFS Access", nfs.Enabled)
			put(r, "v3", enabled, "NFS v3", nfs.V3)
			put(r, "v4.0", enabled, "NFS v4.0", nfs.V40)
			put(r, "v4.1", enabled, "NFS v4.1", nfs.V41)
			put(r, "v4-lease-seconds", identityNumber, "NFSv4 Lease Timeout Value (in secs)", nfs.V4LeaseSeconds)
			put(r, "v4-grace-seconds", identityNumber, "NFSv4 Grace Timeout Value (in secs)", nfs.V4GraceSeconds)
			put(r, "tcp", enabled, "TCP Protocol", true)
			put(r, "v3-64bit-identifiers", enabled, "Use 64 Bits for NFSv3 FSIDs and File IDs", true)
			put(r, "tcp-max-xfer-size", identityNumber, "TCP Maximum Transfer Size (bytes)", nfs.MaxTransferBytes)
		}),
	}
}

func nfsStatus(c *call, name string) error {
	v, err := c.view()
	if err != nil {
		return err
	}
	vserver, err := v.Vserver(name)
	if err != nil {
		return err
	}
	running := vserver.Running && vserver.NFS != nil && vserver.NFS.Enabled
	c.report(fmt.Sprintf("The NFS server is %s on Vserver %q.", map[bool]string{true: "running", false: "not running"}[running], name), func(r *recorder) {
		put(r, "vserver", text, "Vserver", name)
		put(r, "is-enabled", boolean, "Running", running)
	})
	return nil
}

// rule declares the parameters of an export rule, some of which a new rule needs.
func (p *params) rule(isNew bool) *model.ExportRuleSettings {
	r := new(model.ExportRuleSettings)
	p.policy(&r.Vserver, &r.Policy)
	arg(p, &r.Index, "ruleindex", ruleIndex, "Rule Index").Required = !isNew
	arg(p, &r.Protocols, "protocol", protocols, "Access Protocol").byDefault("any")
	arg(p, &r.ClientMatch, "clientmatch", texts, "Client Addresses and Networks").Required = isNew
	arg(p, &r.ReadOnly, "rorule", flavors, "RO Access Rule").Required = isNew
	arg(p, &r.ReadWrite, "rwrule", flavors, "RW Access Rule").Required = isNew
	opt(p, &r.AnonUID, "anon", identityNumber, "User ID of Anonymous Users").byDefault("65534")
	arg(p, &r.Superuser, "superuser", flavors, "Superuser Security Types").byDefault("none")
	opt(p, &r.AllowSUID, "allow-suid", boolean, "Honor SetUID Bits").byDefault("true")
	return r
}

func ruleCommands() []*command {
	const rules = "vserver export-policy rule show"
	oneRule := func(p *params) *model.ExportRuleSettings {
		r := new(model.ExportRuleSettings)
		p.policy(&r.Vserver, &r.Policy)
		arg(p, &r.Index, "ruleindex", ruleIndex, "Rule Index").key()
		return r
	}
	return []*command{
		show(rules, "Display export rules", layout{columns: []column{
			{"vserver", "Vserver", 12}, {"policyname", "Policy\nName", 15}, {"ruleindex", "Rule\nIndex", 6}, {"protocol", "Access\nProtocol", 8},
			{"clientmatch", "Client\nMatch", 21}, {"rorule", "RO\nRule", 9},
		}}, fromView(func(v view) (rows []ruleRow) {
			for _, policy := range v.ExportPolicies() {
				for _, rule := range policy.Rules {
					rows = append(rows, ruleRow{policy, rule})
				}
			}
			return rows
		}), func(r *recorder, x ruleRow) {
			put(r, "vserver", vserverName, "Vserver", x.policy.Vserver)
			put(r, "policyname", policyName, "Policy Name", x.policy.Name)
			put(r, "ruleindex", ruleIndex, "Rule Index", x.Index).key()
			put(r, "protocol", protocols, "Access Protocol", x.Protocols)
			put(r, "clientmatch", texts, "Client Match", x.ClientMatch)
			put(r, "rorule", flavors, "RO Access Rule", x.ReadOnly)
			put(r, "rwrule", flavors, "RW Access Rule", x.ReadWrite)
			put(r, "anon", identityNumber, "User ID To Which Anonymous Users Are Mapped", x.AnonUID)
			put(r, "superuser", flavors, "Superuser Security Types", x.Superuser)
			put(r, "allow-suid", boolean, "Honor SetUID Bits in SETATTR", x.AllowSUID)
		}),
		action("vserver export-policy rule create", "Add a rule to an export policy", func(p *params) handler {
			r := p.rule(true)
			return func(c *call) error {
				_, err := c.Client.CreateExportRule(c.ctx, *r)
				return err
			}
		}),
		action("vserver export-policy rule modify", "Change an export rule", func(p *params) handler {
			r := p.rule(false)
			return func(c *call) error { return c.Client.ModifyExportRule(c.ctx, *r) }
		}).modifies(rules),
		action("vserver export-policy rule setindex", "Move an export rule", func(p *params) handler {
			r := oneRule(p)
			opt(p, &r.NewIndex, "newruleindex", ruleIndex, "New Index").key()
			return func(c *call) error { return c.Client.ModifyExportRule(c.ctx, *r) }
		}),
		action("vserver export-policy rule delete", "Delete an export rule", func(p *params) handler {
			r := oneRule(p)
			return func(c *call) error { return c.Client.DeleteExportRule(c.ctx, r.Vserver, r.Policy, r.Index) }
		}).deletes(rules),
	}
}

func checkAccess() *command {
	return inquiry("vserver export-policy check-access", "Say what a client may do at each junction on the way to a volume", layout{columns: []column{
		{"path", "Path", 24}, {"policy", "Policy", 10}, {"policy-owner", "Policy\nOwner", 9}, {"policy-owner-type", "Policy\nOwner Type", 10},
		{"rule-index", "Rule\nIndex", 6}, {"access", "Access", 10},
	}}, func(p *params) func(*call) ([]model.AccessStep, error) {
		var r model.AccessCheck
		volume := p.volume("")
		arg(p, &r.Client, "client-ip", address, "Client IP Address").required()
		arg(p, &r.Flavor, "authentication-method", grammar.Only(flavor, spec.FlavorSys, spec.FlavorNone), "Authentication Method").required()
		arg(p, &r.Protocol, "protocol", grammar.Enum(spec.ProtocolNFS3, spec.ProtocolNFS4, spec.ProtocolCIFS), "Protocol").required()
		arg(p, &r.Write, "access-type", grammar.Switch("read-write", "read"), "Access Rights to Check for").required()
		return func(c *call) ([]model.AccessStep, error) {
			v, err := c.view()
			if r.Volume = *volume; err != nil {
				return nil, err
			}
			return v.CheckAccess(r)
		}
	}, func(r *recorder, s model.AccessStep) {
		put(r, "path", filePath, "Path", s.Path).key()
		put(r, "policy", text, "Export Policy", s.Policy)
		put(r, "policy-owner", text, "Export Policy Owner", s.Volume)
		put(r, "policy-owner-type", text, "Type of Export Policy Owner", "volume")
		put(r, "rule-index", integer, "Export Policy Rule Index", s.RuleIndex)
		put(r, "access", text, "Access Rights", s.Access)
	})
}
