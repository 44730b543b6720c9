package controlplane

import (
	"cmp"
	"context"
	"net"
	"net/netip"
	"slices"
	"strings"

	"flexsh/controlplane/internal/state"
	"flexsh/controlplane/model"
	"flexsh/datapath/export"
	"flexsh/datapath/spec"
)

const maxRules, maxClients = 1024, 1024

func rulesOf(p model.ExportPolicy) []spec.ExportRule {
	return each(p.Rules, func(r model.ExportRule) spec.ExportRule { return r.ExportRule })
}

func parseClient(text string) (netip.Prefix, error) {
	host, mask, masked := strings.Cut(text, "/")
	if host == "0" {
		host = "0.0.0.0"
	}
	addr, err := netip.ParseAddr(host)
	prefix := netip.PrefixFrom(addr, addr.BitLen())
	if dotted, maskErr := netip.ParseAddr(mask); maskErr == nil {
		bits, total := net.IPMask(dotted.AsSlice()).Size()
		if prefix = netip.PrefixFrom(addr, bits); total != addr.BitLen() {
			prefix = netip.Prefix{}
		}
	} else if masked && err == nil {
		prefix, err = netip.ParsePrefix(host + "/" + mask)
	}
	if err != nil || !prefix.IsValid() {
		return prefix, model.Errorf(model.Invalid, "%q is not an address or a network. Write one like 10.1.2.3, 10.1.0.0/16 or 10.1.0.0/255.255.0.0; host names, domains and netgroups are not supported.", text)
	}
	return prefix.Masked(), nil
}

func applyRule(rule *model.ExportRule, r model.ExportRuleSettings) error {
	if r.ClientMatch != nil {
		rule.ClientMatch, rule.Clients = r.ClientMatch, nil
		for _, text := range r.ClientMatch {
			prefix, err := parseClient(text)
			if rule.Clients = append(rule.Clients, prefix); err != nil {
				return err
			}
		}
	}
	if r.Protocols != nil {
		rule.Protocols = r.Protocols
	}
	for field, given := range map[*[]spec.Flavor][]spec.Flavor{&rule.ReadOnly: r.ReadOnly, &rule.ReadWrite: r.ReadWrite, &rule.Superuser: r.Superuser} {
		if given != nil {
			*field = given
		}
	}
	set(&rule.AnonUID, r.AnonUID)
	set(&rule.AllowSUID, r.AllowSUID)
	set(&rule.Index, r.NewIndex)
	if min(len(rule.Clients), len(rule.Protocols), len(rule.ReadOnly), len(rule.ReadWrite), len(rule.Superuser)) == 0 {
		return model.Errorf(model.Invalid, `A rule needs at least one client, protocol and security type in each list. Use "never" to allow none.`)
	}
	return between("number of clients in a rule", len(rule.Clients), 1, maxClients, "at most 1024")
}

// changeRules takes the rule with an index out of a policy, unless that is zero,
// and puts in what rules returns, unless that is nil.
func (c *Client) changeRules(ctx context.Context, vserver, policy string, index int, rules func(old model.ExportRule, last int) (*model.ExportRule, error)) error {
	return c.change(ctx, vserver, func(tx *state.Tx) error {
		p, err := policyNamed(tx.State, vserver, policy)
		if err != nil {
			return err
		}
		var old model.ExportRule
		p.Rules = slices.Clone(p.Rules)
		if at := slices.IndexFunc(p.Rules, func(r model.ExportRule) bool { return r.Index == index }); at >= 0 {
			old = p.Rules[at]
			p.Rules = slices.Delete(p.Rules, at, at+1)
		} else if index != 0 {
			return model.Errorf(model.NotFound, `Export policy %q has no rule %d. "vserver export-policy rule show" lists its rules.`, policy, index)
		}
		last := 0
		if n := len(p.Rules); n > 0 {
			last = p.Rules[n-1].Index
		}
		rule, err := rules(old, last)
		if rule != nil {
			at, _ := slices.BinarySearchFunc(p.Rules, rule.Index, func(r model.ExportRule, index int) int { return r.Index - index })
			p.Rules = slices.Insert(p.Rules, at, *rule)
			for i := at + 1; i < len(p.Rules); i++ {
				p.Rules[i].Index = max(p.Rules[i].Index, p.Rules[i-1].Index+1)
			}
		}
		policies.Put(tx, state.Key(vserver, policy), p)
		return cmp.Or(err, checkRuleCount(len(p.Rules)))
	})
}

func checkRuleCount(n int) error {
	return between("number of rules in a policy", n, 0, maxRules, "at most 1024")
}

func defaultRule(index int) *model.ExportRule {
	return &model.ExportRule{ExportRule: spec.ExportRule{
		Index: index, Protocols: []spec.Protocol{spec.ProtocolAny}, Superuser: []spec.Flavor{spec.FlavorNone}, AnonUID: 65534, AllowSUID: true,
	}}
}

// CreateExportRule adds a rule, and returns its index.
func (c *Client) CreateExportRule(ctx context.Context, r model.ExportRuleSettings) (index int, err error) {
	err = c.changeRules(ctx, r.Vserver, r.Policy, 0, func(_ model.ExportRule, last int) (*model.ExportRule, error) {
		index = cmp.Or(r.Index, last+1)
		rule := defaultRule(index)
		return rule, applyRule(rule, r)
	})
	return index, err
}

// ModifyExportRule changes or moves a rule.
func (c *Client) ModifyExportRule(ctx context.Context, r model.ExportRuleSettings) error {
	return c.changeRules(ctx, r.Vserver, r.Policy, cmp.Or(r.Index, -1), func(rule model.ExportRule, _ int) (*model.ExportRule, error) {
		return &rule, applyRule(&rule, r)
	})
}

// DeleteExportRule deletes a rule.
func (c *Client) DeleteExportRule(ctx context.Context, vserver, policy string, index int) error {
	return c.changeRules(ctx, vserver, policy, cmp.Or(index, -1), func(model.ExportRule, int) (*model.ExportRule, error) { return nil, nil })
}

// CheckAccess returns the verdict at each junction from "/" to a volume, as far as the client gets.
func (v View) CheckAccess(r model.AccessCheck) (steps []model.AccessStep, err error) {
	if r.Protocol == spec.ProtocolCIFS {
		return nil, model.Errorf(model.Unsupported, `Export policies never apply to SMB. See who may use a share with "vserver cifs share access-control show".`)
	}
	target, err := v.Volume(r.Volume)
	if err != nil {
		return nil, err
	}
	if target.Junction.Path == "" {
		return nil, model.Errorf(model.WrongState, `Volume %q is not mounted, so no client can reach it. Run "volume mount" first.`, target.Name)
	}
	var way []model.Volume
	for at, ok := target, true; ok; at, ok = volumes.Get(v.s, at.Junction.ParentID) {
		way = append(way, at)
	}
	for _, at := range slices.Backward(way) {
		policy, _ := policies.Get(v.s, state.Key(at.Vserver, at.ExportPolicy))
		grant := export.Check(rulesOf(policy), export.Client{Addr: r.Client, Protocol: r.Protocol, Flavor: r.Flavor})
		step := model.AccessStep{Path: at.Junction.Path, Policy: policy.Name, Volume: at.Name, Access: "denied"}
		if grant.Rule != nil {
			step.RuleIndex = grant.Rule.Index
		}
		if writing := r.Write && at.ID == target.ID; writing && grant.Write {
			step.Access = "read-write"
		} else if !writing && grant.Read {
			step.Access = "read"
		}
		if steps = append(steps, step); step.Access == "denied" {
			break
		}
	}
	return steps, nil
}
